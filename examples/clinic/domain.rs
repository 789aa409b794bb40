//! A clinic's bookings. No slot is booked twice, and no patient has more than three open bookings. A slot can be
//! held for a while before it is booked. A patient's name is personal data, which can be erased.

use std::time::Duration;

use factstr::{Personal, SortKey, Uuid, prelude::*};
use serde::{Deserialize, Serialize};

pub const MOST_OPEN_BOOKINGS: u32 = 3;
pub const HOLD_TIME: Duration = Duration::from_secs(15 * 60);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PatientId(pub Uuid);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema, SortKey)]
pub struct DoctorId(pub Uuid);

/// A slot is named by its doctor and its time together.
pub type SlotId = (DoctorId, Timestamp);

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "patient-registered")]
pub struct PatientRegistered {
    #[id]
    pub patient_id: PatientId,
    #[personal(patient_id)]
    #[schemars(length(min = 1))]
    pub name: Personal<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "doctor-hired")]
pub struct DoctorHired {
    #[id]
    pub doctor_id: DoctorId,
    #[schemars(length(min = 1))]
    pub name: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "slot-opened")]
pub struct SlotOpened {
    #[id]
    pub doctor_id: DoctorId,
    #[id]
    pub starts_at: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "slot-held")]
pub struct Held {
    #[id]
    pub doctor_id: DoctorId,
    #[id]
    pub starts_at: Timestamp,
    #[id]
    pub patient_id: PatientId,
    pub until: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "hold-expired")]
pub struct HoldExpired {
    #[id]
    pub doctor_id: DoctorId,
    #[id]
    pub starts_at: Timestamp,
    #[id]
    pub patient_id: PatientId,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "patient-reminded")]
pub struct Reminded {
    #[id]
    pub patient_id: PatientId,
    /// When the slot starts that the patient has not booked.
    pub starts_at: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "slot-booked")]
pub struct Booked {
    #[id]
    pub doctor_id: DoctorId,
    #[id]
    pub starts_at: Timestamp,
    #[id]
    pub patient_id: PatientId,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "booking-cancelled")]
pub struct Cancelled {
    #[id]
    pub doctor_id: DoctorId,
    #[id]
    pub starts_at: Timestamp,
    #[id]
    pub patient_id: PatientId,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "visit-completed")]
pub struct VisitCompleted {
    #[id]
    pub doctor_id: DoctorId,
    #[id]
    pub starts_at: Timestamp,
    #[id]
    pub patient_id: PatientId,
    pub invoice_number: u64,
    pub is_first_visit: bool,
}

pub struct RegisterPatient {
    pub patient_id: PatientId,
    pub name: String,
}

pub struct HireDoctor {
    pub doctor_id: DoctorId,
    pub name: String,
}

pub struct OpenSlot {
    pub doctor_id: DoctorId,
    pub starts_at: Timestamp,
}

pub struct Hold {
    pub slot: SlotId,
    pub patient_id: PatientId,
}

#[derive(Debug, PartialEq)]
pub struct Remind {
    pub patient_id: PatientId,
    pub starts_at: Timestamp,
}

pub struct Book {
    pub slot: SlotId,
    pub patient_id: PatientId,
}

pub struct Cancel {
    pub slot: SlotId,
}

pub struct CompleteVisit {
    pub slot: SlotId,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no such doctor")]
    UnknownDoctor,
    #[error("there is no such patient")]
    UnknownPatient,
    #[error("the doctor has no slot at that time")]
    NoSuchSlot,
    #[error("the slot has begun")]
    TooLate,
    #[error("the slot is taken")]
    SlotTaken,
    #[error("the patient already has {MOST_OPEN_BOOKINGS} open bookings")]
    TooManyBookings,
    #[error("the slot has no open booking")]
    NotBooked,
}

#[derive(Debug, Default, Clone)]
pub struct Patient {
    is_registered: bool,
    pub name: Personal<String>,
    pub open_bookings: u32,
    pub visits: u32,
    pub reminders: u32,
}

#[aggregate(name = "patient", id = patient_id)]
impl Patient {
    #[apply]
    fn registered(&mut self, event: &PatientRegistered) {
        self.is_registered = true;
        self.name = event.name.clone();
    }

    #[apply]
    fn booked(&mut self, _: &Booked) {
        self.open_bookings += 1;
    }

    #[apply]
    fn cancelled(&mut self, _: &Cancelled) {
        self.open_bookings -= 1;
    }

    #[apply]
    fn visit_completed(&mut self, _: &VisitCompleted) {
        self.open_bookings -= 1;
        self.visits += 1;
    }

    #[apply]
    fn reminded(&mut self, _: &Reminded) {
        self.reminders += 1;
    }

    #[command]
    fn remind(&self, cmd: &Remind) -> Reminded {
        Reminded { patient_id: cmd.patient_id, starts_at: cmd.starts_at }
    }

    /// Registering again changes nothing.
    #[command]
    fn register(&self, cmd: &RegisterPatient) -> Option<PatientRegistered> {
        (!self.is_registered)
            .then(|| PatientRegistered { patient_id: cmd.patient_id, name: cmd.name.clone().into() })
    }
}

#[derive(Debug, Default, Clone)]
pub struct Doctor {
    is_hired: bool,
}

#[aggregate(name = "doctor", id = doctor_id)]
impl Doctor {
    #[apply]
    fn hired(&mut self, _: &DoctorHired) {
        self.is_hired = true;
    }

    /// Hiring again changes nothing.
    #[command]
    fn hire(&self, cmd: &HireDoctor) -> Option<DoctorHired> {
        (!self.is_hired).then(|| DoctorHired { doctor_id: cmd.doctor_id, name: cmd.name.clone() })
    }
}

#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Slot {
    #[default]
    NotOffered,
    Free,
    Held {
        patient_id: PatientId,
        until: Timestamp,
    },
    Booked(PatientId),
    Completed,
}

/// It folds only the events that have both its doctor and its time, so one doctor's slots never conflict. Its view lists
/// each doctor's agenda.
#[aggregate(name = "slot", id = (doctor_id, starts_at), view(by = (doctor_id, starts_at)))]
impl Slot {
    #[apply]
    fn opened(&mut self, _: &SlotOpened) {
        *self = Self::Free;
    }

    #[apply]
    fn held(&mut self, event: &Held) {
        *self = Self::Held { patient_id: event.patient_id, until: event.until };
    }

    #[apply]
    fn hold_expired(&mut self, _: &HoldExpired) {
        *self = Self::Free;
    }

    #[apply]
    fn booked(&mut self, event: &Booked) {
        *self = Self::Booked(event.patient_id);
    }

    #[apply]
    fn cancelled(&mut self, _: &Cancelled) {
        *self = Self::Free;
    }

    #[apply]
    fn visit_completed(&mut self, _: &VisitCompleted) {
        *self = Self::Completed;
    }

    /// The patient who has an open booking for it.
    pub fn patient_id(&self) -> Option<PatientId> {
        if let Self::Booked(patient_id) = *self { Some(patient_id) } else { None }
    }

    fn held_until(&self) -> Option<Timestamp> {
        if let Self::Held { until, .. } = *self { Some(until) } else { None }
    }

    /// A slot that is held is only available to the patient who holds it.
    fn check_available(
        &self,
        patient_id: PatientId,
        starts_at: Timestamp,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        match *self {
            Self::NotOffered => Err(Refusal::NoSuchSlot),
            Self::Booked(_) | Self::Completed => Err(Refusal::SlotTaken),
            Self::Held { patient_id: holder, .. } if holder != patient_id => Err(Refusal::SlotTaken),
            _ if starts_at <= now => Err(Refusal::TooLate),
            _ => Ok(()),
        }
    }

    /// Opening it again changes nothing.
    #[command]
    fn open(
        &self,
        cmd: &OpenSlot,
        #[id(cmd.doctor_id)] doctor: &Doctor,
    ) -> Result<Option<SlotOpened>, Refusal> {
        if !doctor.is_hired {
            return Err(Refusal::UnknownDoctor);
        }
        Ok((*self == Self::NotOffered)
            .then_some(SlotOpened { doctor_id: cmd.doctor_id, starts_at: cmd.starts_at }))
    }

    /// Holding it again starts the time anew.
    #[command(id = cmd.slot)]
    fn hold(
        &self,
        cmd: &Hold,
        #[id(cmd.patient_id)] patient: &Patient,
        now: Timestamp,
    ) -> Result<Held, Refusal> {
        let (doctor_id, starts_at) = cmd.slot;
        self.check_available(cmd.patient_id, starts_at, now)?;
        if !patient.is_registered {
            return Err(Refusal::UnknownPatient);
        }
        let until = now.checked_add(HOLD_TIME).ok_or(Refusal::TooLate)?;
        Ok(Held { doctor_id, starts_at, patient_id: cmd.patient_id, until })
    }

    /// Booking the slot clears the time, so there is nothing to cancel.
    #[timer(at = self.held_until())]
    fn expire_hold(&self, #[id] id: &SlotId) -> Option<HoldExpired> {
        let (doctor_id, starts_at) = *id;
        let Self::Held { patient_id, .. } = *self else { return None };
        Some(HoldExpired { doctor_id, starts_at, patient_id })
    }

    /// It commits only if neither the slot nor the patient has changed, so both rules hold in a race.
    #[command(id = cmd.slot)]
    fn book(
        &self,
        cmd: &Book,
        #[id(cmd.patient_id)] patient: &Patient,
        now: Timestamp,
    ) -> Result<Booked, Refusal> {
        let (doctor_id, starts_at) = cmd.slot;
        self.check_available(cmd.patient_id, starts_at, now)?;
        if !patient.is_registered {
            Err(Refusal::UnknownPatient)
        } else if patient.open_bookings >= MOST_OPEN_BOOKINGS {
            Err(Refusal::TooManyBookings)
        } else {
            Ok(Booked { doctor_id, starts_at, patient_id: cmd.patient_id })
        }
    }

    #[command(id = cmd.slot)]
    fn cancel(&self, cmd: &Cancel, #[id] id: &SlotId) -> Result<Cancelled, Refusal> {
        let (doctor_id, starts_at) = *id;
        Ok(Cancelled { doctor_id, starts_at, patient_id: self.patient_id().ok_or(Refusal::NotBooked)? })
    }
}

/// Reminds a patient who has let a hold expire.
pub struct Reminders;

#[reactor(name = "reminders")]
impl Reminders {
    #[on]
    async fn hold_expired(&self, event: &HoldExpired, reaction: &Reaction) -> Result<(), BoxError> {
        reaction.execute(Remind { patient_id: event.patient_id, starts_at: event.starts_at }).await?;
        Ok(())
    }
}

/// It takes one read, however many invoices there are.
#[derive(Debug, Default, Clone)]
pub struct LastInvoice {
    pub number: u64,
}

#[projection(name = "last-invoice", last_event_only)]
impl LastInvoice {
    #[apply]
    fn visit_completed(&mut self, event: &VisitCompleted) {
        self.number = event.invoice_number;
    }
}

/// The command does not name the patient. That id comes from the slot.
#[command]
fn complete_visit(
    cmd: &CompleteVisit,
    #[id(cmd.slot)] slot: &Slot,
    #[id(slot.patient_id())] patient: Option<&Patient>,
    last_invoice: &LastInvoice,
) -> Result<VisitCompleted, Refusal> {
    let (patient_id, patient) = slot.patient_id().zip(patient).ok_or(Refusal::NotBooked)?;
    let (doctor_id, starts_at) = cmd.slot;
    Ok(VisitCompleted {
        doctor_id,
        starts_at,
        patient_id,
        invoice_number: last_invoice.number + 1,
        is_first_visit: patient.visits == 0,
    })
}
