//! States whose id has several parts.

use futures_util::future::join_all;

use crate::{spy::Spy, stores::*};

on_every_store![
    it_reads_only_the_events_that_have_both_parts,
    it_conflicts_only_over_those_events,
    racing_processes_enrol_a_pair_once,
    a_key_for_another_pair_is_no_repeat,
];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "enrolled")]
pub struct Enrolled {
    #[id]
    pub student_id: u32,
    #[id]
    pub course_id: String,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "switched")]
struct Switched {
    #[id(student_id)]
    students: Vec<u32>,
    #[id(course_id)]
    from: String,
    #[id(course_id)]
    to: String,
}

pub fn enrolled(student_id: u32, course_id: &str) -> Enrolled {
    Enrolled { student_id, course_id: course_id.into() }
}

#[derive(Debug, PartialEq)]
pub struct Enrol {
    pub student_id: u32,
    pub course_id: String,
}

pub fn enrol(student_id: u32, course_id: &str) -> Enrol {
    Enrol { student_id, course_id: course_id.into() }
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Enrolment {
    is_active: bool,
}

#[aggregate(id = (student_id, course_id), snapshot)]
impl Enrolment {
    #[apply]
    fn enrolled(&mut self, _: &Enrolled) {
        self.is_active = true;
    }

    #[apply]
    fn switched(&mut self, event: &Switched, #[id] id: &(u32, String)) {
        self.is_active = event.to == id.1;
    }

    #[command]
    fn enrol(&self, cmd: &Enrol) -> Result<Enrolled, &'static str> {
        if self.is_active { Err("enrolled") } else { Ok(enrolled(cmd.student_id, &cmd.course_id)) }
    }

    #[command(id = (cmd.0, "a"))]
    fn enrol_elsewhere(&self, cmd: &EnrolElsewhere) -> Enrolled {
        enrolled(cmd.0, "b")
    }
}

struct EnrolElsewhere(u32);

struct Follow {
    student_id: u32,
    course_id: String,
    courses: Vec<String>,
}

#[command]
fn follow(
    cmd: &Follow,
    #[id(cmd.student_id, cmd.course_id)] first: &Enrolment,
    #[id(cmd.courses.iter().map(|course| (cmd.student_id, course)))] others: &[Enrolment],
) -> Vec<Enrolled> {
    let missing = cmd.courses.iter().zip(others).filter(|(_, other)| first.is_active && !other.is_active);
    missing.map(|(course, _)| enrolled(cmd.student_id, course)).collect()
}

async fn it_reads_only_the_events_that_have_both_parts(place: &Place) {
    let writer = place.open().await;
    // The index is declared after half of the events.
    writer.append_events((0..200).map(|student| enrolled(student, "a")).collect::<Vec<_>>()).await.unwrap();
    writer.load::<Enrolment>((0, "")).await.unwrap();
    writer
        .append_events((0..200).map(|course| enrolled(7, &course.to_string())).collect::<Vec<_>>())
        .await
        .unwrap();
    writer.append_events(Switched { students: vec![6, 7], from: "a".into(), to: "b".into() }).await.unwrap();

    let (store, spy) = Spy::store(place).await;
    let left = store.load::<Enrolment>((7, "a")).await.unwrap();
    assert_eq!((left.is_active, left.version(), spy.records_read()), (false, 2, 2));
    let course = "b".to_owned();
    let joined = store.load::<Enrolment>((&7, &course)).await.unwrap();
    assert_eq!((joined.is_active, joined.version(), spy.records_read()), (true, 1, 3));
    assert_eq!(found(&store, &Enrolment::query_for((8, course)).unwrap()).await, [0; 0]);
    assert_eq!(spy.records_read(), 3);

    let courses = ["5", "x"].map(String::from).to_vec();
    let executed = store.execute(Follow { student_id: 7, course_id: "b".into(), courses }).await.unwrap();
    assert_eq!(executed.events::<Enrolled>().unwrap(), [enrolled(7, "x")]);
    assert_eq!(store.verify().await.unwrap().problems, []);
}

async fn it_conflicts_only_over_those_events(place: &Place) {
    let store = place.open().await;
    let other = place.open().await;
    for (intruder, conflicts) in
        [(enrolled(1, "other"), false), (enrolled(2, "b"), false), (enrolled(1, "c"), true)]
    {
        let course = ["a", "b", "c"][store.history::<Courses>(()).await.unwrap().len() / 2];
        let mut work = store.unit_of_work();
        work.execute(enrol(1, course)).await.unwrap();
        other.append_events(intruder).await.unwrap();
        assert_eq!(
            work.commit().await.err().map(|error| error.kind()),
            conflicts.then_some(ErrorKind::Conflict)
        );
    }
    let Err(CommandError::Invalid(error)) = store.execute(EnrolElsewhere(9)).await else {
        panic!("it was stored")
    };
    assert!(error.to_string().contains("for another id"), "{error}");
}

#[derive(Default, Clone)]
struct Courses;

#[projection]
impl Courses {
    #[apply]
    fn enrolled(&mut self, _: &Enrolled) {}
}

async fn racing_processes_enrol_a_pair_once(place: &Place) {
    let stores = [place.open().await, place.open().await];
    let commands =
        (0..48).map(|turn| stores[turn / 6 % 2].execute(enrol(turn as u32 % 2, ["a", "b", "c"][turn % 3])));
    let results = join_all(commands).await;
    assert!(results.iter().all(|result| matches!(result, Ok(_) | Err(CommandError::Rejected(_)))));
    assert_eq!(head(&stores[0]).await, 6);
}

async fn a_key_for_another_pair_is_no_repeat(place: &Place) {
    let store = place.open().await;
    let options = || CommandOptions::new().idempotency_key("k");
    store.execute_with(enrol(1, "a"), options()).await.unwrap();
    assert!(store.execute_with(enrol(1, "a"), options()).await.unwrap().is_repeat());
    assert!(matches!(store.execute_with(enrol(1, "b"), options()).await, Err(CommandError::Invalid(_))));
}

#[tokio::test]
async fn its_snapshot_is_its_own() {
    let place = Place::new(rig::place::Kind::Memory).await;
    let writer = place.open().await;
    writer.execute(enrol(1, "a")).await.unwrap();
    writer.save_snapshot::<Enrolment>((1, "a")).await.unwrap();
    let (store, spy) = Spy::store(&place).await;
    let both = store.load_many::<Enrolment>([(1, "a"), (1, "b")]).await.unwrap();
    assert_eq!((both[0].is_active, both[1].is_active, spy.records_read()), (true, false, 0));
}

#[test]
fn the_catalog_has_each_part() {
    let catalog = domain![Enrolment].catalog().unwrap();
    assert!(catalog.components()[0].ids().eq(["course_id", "student_id"]));
}

/// It takes its courses from a list that changes between deliveries, and fails once after its commands.
struct Planner(Seen<()>);

#[reactor(name = "planner")]
impl Planner {
    #[on]
    async fn posted(&self, _: &Posted, reaction: &Reaction) -> Result<(), BoxError> {
        self.0.push(());
        let is_first = self.0.count() == 1;
        for course in if is_first { &["a", "b"][..] } else { &["c", "b", "a"] } {
            reaction.execute(enrol(1, course)).await.map_err(|error| error.to_string())?;
        }
        if is_first { Err("once".into()) } else { Ok(()) }
    }
}

#[tokio::test]
async fn a_reactor_tells_its_commands_apart_by_every_part() {
    let store = memory().await;
    store.append_events(posted("a", 1)).await.unwrap();
    store.start_reactor(Planner(Seen::default()), ReactorOptions::new()).await.unwrap();
    store.wait_for_subscriber("planner", 1, PATIENCE).await.unwrap();
    let courses: Vec<_> = log(&store).await[1..]
        .iter()
        .map(|record| Enrolled::from_record(record).unwrap().course_id)
        .collect();
    assert_eq!(courses, ["a", "b", "c"]);
}
