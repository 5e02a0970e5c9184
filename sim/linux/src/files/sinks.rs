//! Standard output and standard error. They look like pipes that are read at once.

use super::inode::Body;
use super::transfer::Payload;
use crate::call::{Reply, refuse};
use crate::kernel::{Kernel, Slot};
use std::sync::Arc;

const OUTPUT_BYTES_MAX: usize = 64 << 20;

/// The transcript keeps at least so much, and at most twice that.
const TRANSCRIPT_BYTES: usize = 4096;

/// Where a process's text goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sink {
    /// Standard output.
    Output,
    /// Standard error.
    Errors,
}

/// What has been written to them.
#[derive(Clone, Default)]
pub(super) struct Sinks {
    output: Arc<Vec<u8>>,
    transcript: Arc<Vec<u8>>,
}

impl Sinks {
    pub fn bytes(&self) -> usize {
        self.output.len() + self.transcript.len()
    }
}

impl Kernel {
    /// All that has been written to standard output.
    pub fn output(&self) -> &[u8] {
        &self.files.sinks.output
    }

    /// The last 4 KiB of standard output and standard error, in the order of writing.
    pub fn transcript(&self) -> &[u8] {
        let transcript = &self.files.sinks.transcript;
        &transcript[transcript.len().saturating_sub(TRANSCRIPT_BYTES)..]
    }

    /// Forgets the output and the transcript.
    pub fn clear_output(&mut self) {
        self.files.sinks = Sinks::default();
    }

    /// Which of standard output and standard error a thread's descriptor leads to, if any.
    pub fn sink_of(&self, slot: Slot, descriptor: u64) -> Option<Sink> {
        let inode = self.files.inode(self.inode_seen_by(slot, descriptor)?);
        if let Body::Sink(sink) = inode.body { Some(sink) } else { None }
    }

    pub(super) fn write_sink(&mut self, sink: Sink, payload: &Payload) -> Reply {
        let bytes = self.fetch_payload(payload, 0, payload.length())?;
        let sinks = &mut self.files.sinks;
        if sink == Sink::Output {
            if sinks.output.len() + bytes.len() > OUTPUT_BYTES_MAX {
                return refuse("writes more than 64 MiB to standard output");
            }
            Arc::make_mut(&mut sinks.output).extend(&bytes);
        }
        let transcript = Arc::make_mut(&mut sinks.transcript);
        transcript.extend(&bytes[bytes.len().saturating_sub(TRANSCRIPT_BYTES)..]);
        if transcript.len() > 2 * TRANSCRIPT_BYTES {
            transcript.drain(..transcript.len() - TRANSCRIPT_BYTES);
        }
        Ok(bytes.len() as u64)
    }
}
