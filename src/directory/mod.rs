//! Local users: those in the users file, and those who enrolled.

mod directory;
mod enrollment;
mod passwords;
mod revocations;
mod shut_out;

pub use self::directory::{Directory, IssuedFor, Standing, holder_digest};
pub use self::enrollment::{Enrollment, Status};
pub use self::passwords::{Denial, Passwords};
pub use self::revocations::{Ancestry, Revocations};
