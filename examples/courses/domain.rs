//! Three rules that each span entities, with no saga: one event can belong to several states.

use factstr::prelude::*;
use serde::{Deserialize, Serialize};

pub const COURSES_PER_STUDENT: usize = 2;

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "course-created")]
pub struct CourseCreated {
    #[id]
    pub course_id: String,
    pub capacity: u32,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "student-registered")]
pub struct Registered {
    #[id]
    pub student_id: u64,
    #[id]
    pub username: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "student-enrolled")]
pub struct Enrolled {
    #[id]
    pub student_id: u64,
    #[id]
    pub course_id: String,
}

pub struct CreateCourse {
    pub course_id: String,
    pub capacity: u32,
}

pub struct Register {
    pub student_id: u64,
    pub username: String,
}

pub struct Enroll {
    pub student_id: u64,
    pub course_id: String,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("no such student")]
    UnknownStudent,
    #[error("the username is taken")]
    UsernameTaken,
    #[error("the course has no free seat")]
    CourseFull,
    #[error("the student already takes {COURSES_PER_STUDENT} courses")]
    TooManyCourses,
}

#[derive(Default, Clone)]
pub struct Course {
    exists: bool,
    pub free_seats: u32,
}

#[aggregate(id = course_id)]
impl Course {
    #[apply]
    fn created(&mut self, event: &CourseCreated) {
        *self = Self { exists: true, free_seats: event.capacity };
    }

    #[apply]
    fn enrolled(&mut self, _: &Enrolled) {
        self.free_seats -= 1;
    }

    #[command]
    fn create(&self, cmd: &CreateCourse) -> Option<CourseCreated> {
        (!self.exists).then(|| CourseCreated { course_id: cmd.course_id.clone(), capacity: cmd.capacity })
    }
}

#[derive(Default, Clone)]
pub struct Student {
    registered: bool,
    pub courses: Vec<String>,
}

#[projection(id = student_id)]
impl Student {
    #[apply]
    fn registered(&mut self, _: &Registered) {
        self.registered = true;
    }

    #[apply]
    fn enrolled(&mut self, event: &Enrolled) {
        self.courses.push(event.course_id.clone());
    }
}

#[derive(Default, Clone)]
pub struct Username {
    taken: bool,
}

#[projection(id = username)]
impl Username {
    #[apply]
    fn registered(&mut self, _: &Registered) {
        self.taken = true;
    }
}

/// Registering again changes nothing.
#[command]
fn register(
    cmd: &Register,
    #[id(cmd.student_id)] student: &Student,
    #[id(cmd.username)] name: &Username,
) -> Result<Option<Registered>, Refusal> {
    match (student.registered, name.taken) {
        (true, _) => Ok(None),
        (false, true) => Err(Refusal::UsernameTaken),
        (false, false) => Ok(Some(Registered { student_id: cmd.student_id, username: cmd.username.clone() })),
    }
}

/// Enrolling again changes nothing.
#[command]
fn enroll(
    cmd: &Enroll,
    #[id(cmd.student_id)] student: &Student,
    #[id(cmd.course_id)] course: &Course,
) -> Result<Option<Enrolled>, Refusal> {
    if student.courses.contains(&cmd.course_id) {
        Ok(None)
    } else if !student.registered {
        Err(Refusal::UnknownStudent)
    } else if student.courses.len() >= COURSES_PER_STUDENT {
        Err(Refusal::TooManyCourses)
    } else if course.free_seats == 0 {
        Err(Refusal::CourseFull)
    } else {
        Ok(Some(Enrolled { student_id: cmd.student_id, course_id: cmd.course_id.clone() }))
    }
}
