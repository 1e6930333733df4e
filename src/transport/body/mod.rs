//! Bodies and tunnels, as they pass from one side to the other.

pub mod allowance;
pub mod body;
mod boundary;
pub mod collect;
pub mod ending;
pub mod tunnel;
pub mod upload;
