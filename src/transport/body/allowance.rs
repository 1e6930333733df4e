//! The memory that a listener's collected uploads may hold together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Counts the bytes that are held.
#[derive(Clone, Default)]
pub(crate) struct Allowance(Arc<AtomicUsize>);

/// One upload's bytes, which are given back when it is dropped.
pub(crate) struct Share {
    allowance: Allowance,
    bytes: usize,
}

impl Allowance {
    pub fn share(&self) -> Share {
        Share { allowance: self.clone(), bytes: 0 }
    }
}

impl Share {
    /// Whether `bytes` more fit within `total`. If so, they are taken.
    pub fn grow(&mut self, bytes: usize, total: usize) -> bool {
        let within_total = |held: usize| held.checked_add(bytes).filter(|&held| held <= total);
        let fits = self.allowance.0.fetch_update(Relaxed, Relaxed, within_total).is_ok();
        if fits {
            self.bytes += bytes;
        }
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.allowance.0.fetch_sub(self.bytes, Relaxed);
    }
}
