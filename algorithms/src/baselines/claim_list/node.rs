//! The list's nodes. An open link or claim names the enqueue that filled the node, so a CAS that
//! was meant for an earlier use of the node fails.

use crashbed_memory::record;
use crashbed_memory::{Address, Names, ProcessId, Record, Sequence, Word};

record! {
    /// One value in the queue, on a line of its own.
    pub(crate) struct Node { value: u64, next: Link, claim: Claim, padding: [u64; 5] }
}

/// What follows a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Link {
    Open(Sequence),
    To(Node),
}

/// Who has dequeued a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    Open(Sequence),
    By(Ticket),
}

/// Names a dequeue and the record that awaits its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub process: ProcessId,
    /// Which of the process's records.
    pub turn: u8,
    pub sequence: Sequence,
}

impl Word for Link {
    #[inline]
    fn to_bits(self) -> u128 {
        match self {
            Self::Open(filled_by) => filled_by.to_bits() << 1,
            Self::To(node) => node.to_bits() | 1,
        }
    }

    #[inline]
    fn from_bits(bits: u128) -> Self {
        match bits & 1 {
            0 => Self::Open(Sequence::from_bits(bits >> 1)),
            _ => Self::To(Node::at(Address::from_bits(bits - 1))),
        }
    }

    fn describe(self, names: &dyn Names) -> String {
        match self {
            Self::Open(filled_by) => format!("null #{filled_by}"),
            Self::To(node) => node.describe(names),
        }
    }
}

impl Word for Claim {
    #[inline]
    fn to_bits(self) -> u128 {
        match self {
            Self::Open(filled_by) => filled_by.to_bits() << 16,
            Self::By(Ticket { process, turn, sequence }) => {
                sequence.to_bits() << 16 | u128::from(turn) << 8 | Some(process).to_bits()
            }
        }
    }

    #[inline]
    fn from_bits(bits: u128) -> Self {
        let (sequence, turn) = (Sequence::from_bits(bits >> 16), (bits >> 8) as u8);
        match Word::from_bits(bits & 0xff) {
            None => Self::Open(sequence),
            Some(process) => Self::By(Ticket { process, turn, sequence }),
        }
    }

    fn describe(self, _: &dyn Names) -> String {
        match self {
            Self::Open(filled_by) => format!("unclaimed #{filled_by}"),
            Self::By(ticket) => format!("{} #{}", ticket.process, ticket.sequence),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crashbed_memory::{LINE_BYTES, PROCESSES_MAX};

    #[test]
    fn a_node_fills_one_line() {
        assert_eq!(Node::SHAPE.bytes(), LINE_BYTES);
    }

    #[test]
    fn the_largest_claim_fits_eight_bytes() {
        let process = ProcessId::new(PROCESSES_MAX - 1);
        let claim = Claim::By(Ticket { process, turn: u8::MAX, sequence: Sequence::MAX });
        assert_eq!(Claim::from_bits((claim.to_bits() as u64).into()), claim);
    }
}
