//! The callers' side: listeners, their connections, and the threads that serve them.

mod connection;
mod frames;
pub mod handler;
mod leftover;
pub mod listener;
mod opening;
mod paced;
pub mod peer;
mod rest;
mod stream;
mod supervise;
pub mod target;
pub mod trouble;
pub mod watchdog;
pub mod workers;
