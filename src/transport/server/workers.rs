//! The threads that serve connections. Each has a runtime of its own, and a connection stays on one,
//! so that no request waits for another thread or takes its memory along.

use std::io;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};

/// They run until the process ends.
#[derive(Clone)]
pub struct Workers {
    /// The thread that accepts, which also runs all that is no connection.
    first: Load,
    others: Arc<[(Handle, Load)]>,
}

/// Each of a worker's connections holds a clone.
#[derive(Clone, Default)]
pub(super) struct Load(Arc<()>);

impl Load {
    fn count(&self) -> usize {
        Arc::strong_count(&self.0)
    }
}

impl Workers {
    /// The calling thread counts as one.
    pub fn start(count: usize) -> io::Result<Self> {
        let mut others = Vec::new();
        for _ in 1..count {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            others.push((runtime.handle().clone(), Load::default()));
            let thread = std::thread::Builder::new().name("worker".into());
            thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        }
        Ok(Self { first: Load::default(), others: others.into() })
    }

    pub fn this_thread() -> Self {
        Self { first: Load::default(), others: Arc::default() }
    }

    /// The worker with the fewest connections. `None` is the calling thread.
    pub(super) fn least_busy(&self) -> (Option<&Handle>, Load) {
        match self.others.iter().min_by_key(|(_, load)| load.count()) {
            Some((handle, load)) if load.count() < self.first.count() => {
                (Some(handle), load.clone())
            }
            _ => (None, self.first.clone()),
        }
    }
}

/// Has that worker, in place of the calling thread, watch the socket.
pub(super) fn hand_over(socket: TcpStream, to: &Handle) -> io::Result<TcpStream> {
    let socket = socket.into_std()?;
    let _there = to.enter();
    TcpStream::from_std(socket)
}
