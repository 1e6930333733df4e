//! Files to a tree of text, and that tree to typed settings.

pub mod blanks;
pub mod de;
pub mod expand;
pub mod large;
pub mod mistakes;
pub mod yaml;
