//! A clinic's bookings, under a race: `cargo run --example clinic [LOCATION]`. The store is the SQLite file `clinic.db`
//! unless a location is given. Each run has a new doctor and new patients, and the invoice numbers go on.

mod domain;

use std::time::Duration;

use domain::{
    Book, Cancel, CompleteVisit, DoctorId, HireDoctor, LastInvoice, OpenSlot, Patient, PatientId, Refusal,
    RegisterPatient, Slot, SlotId,
};
use factstr::prelude::*;
use futures_util::future::join_all;

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let store = Store::open(std::env::args().nth(1).unwrap_or_else(|| "clinic.db".into())).await?;
    let slots = open_slots(&store, 6).await?;
    let mut patients = Vec::new();
    for number in 1..=5 {
        let patient_id = PatientId(store.new_id());
        store.execute(RegisterPatient { patient_id, name: format!("Patient {number}") }).await?;
        patients.push(patient_id);
    }

    let slot = slots[0];
    race(&store, "patients want one slot", patients[1..].iter().map(|&patient_id| Book { slot, patient_id }))
        .await?;
    let patient_id = patients[0];
    race(&store, "slots for one patient", slots[1..].iter().map(|&slot| Book { slot, patient_id })).await?;

    // The slot goes to another patient in one commit, so nobody else can take it in between.
    let patient_id = PatientId(store.new_id());
    let hand_over = store.unit_of_work().run(async |work| {
        work.execute(RegisterPatient { patient_id, name: "Patient 6".into() }).await?;
        work.execute(Cancel { slot }).await?;
        work.execute(Book { slot, patient_id }).await?;
        Ok::<_, BoxError>(())
    });
    hand_over.await?;

    let visit = store.execute(CompleteVisit { slot }).await?;
    let invoice = visit.state::<LastInvoice>(()).await?;
    let patient = visit.state::<Patient>(patient_id).await?;
    println!(
        "invoice {}: the patient has had {} visit, and has {} open bookings",
        invoice.number, patient.visits, patient.open_bookings
    );
    for entry in store.history::<Slot>(slot).await? {
        println!("the slot's event {}: {}", entry.version, entry.record.event_type);
    }
    store.close().await;
    Ok(())
}

/// Hires a doctor, and opens a slot for each of the next hours.
async fn open_slots(store: &Store, count: u32) -> Result<Vec<SlotId>, BoxError> {
    let doctor_id = DoctorId(store.new_id());
    store.execute(HireDoctor { doctor_id, name: "Doctor 1".into() }).await?;
    let mut slots = Vec::new();
    for hours in 1..=count {
        let starts_at = store.now().checked_add(HOUR * hours).ok_or("the clock is past the year 9999")?;
        store.execute(OpenSlot { doctor_id, starts_at }).await?;
        slots.push((doctor_id, starts_at));
    }
    Ok(slots)
}

/// Executes the bookings all at once.
async fn race(store: &Store, what: &str, bookings: impl Iterator<Item = Book>) -> Result<(), BoxError> {
    let results = join_all(bookings.map(|booking| store.execute(booking))).await;
    let total = results.len();
    let mut refusals: Vec<Refusal> = Vec::new();
    for result in results {
        match result {
            Ok(_) => {}
            Err(CommandError::Rejected(refusal)) => refusals.push(refusal),
            Err(failure) => return Err(failure.into()),
        }
    }
    let reason = refusals.last().map(|refusal| format!("; for the rest, {refusal}")).unwrap_or_default();
    println!("{total} {what}: {} booked{reason}", total - refusals.len());
    Ok(())
}
