//! Local users: those in the users file, and those who enrolled.

mod directory;
mod enrollment;
mod passwords;
mod shut_out;

pub use self::directory::{Directory, Standing, holder_digest};
pub use self::enrollment::{Enrollment, Status};
pub use self::passwords::{Denial, Passwords};
