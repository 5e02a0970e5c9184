//! Misuse of freed memory, and leaks.

use crate::{caught, passes};
use crashbed_checker::models::{Unit, UnitOp};
use crashbed_engine::schedule::CrashKinds;
use crashbed_harness::{Entry, Subject};
use crashbed_memory::{Cell, Layout, Memory, Sequence};
use crashbed_reports::FailureKind;

crashbed_memory::record! {
    struct Note {
        text: u64,
    }
}

const SWAPS: u8 = 0;
const LOADS_AND_STORES: u8 = 1;
const READS_FIRST: u8 = 2;
const EXPECTS_ZERO: u8 = 3;

/// Replaces a shared note, and frees the old one.
struct Board<const WAY: u8, const READS_FREED: bool>(Cell<Option<Note>>);

impl<const WAY: u8, const STABLE: bool> Subject for Board<WAY, STABLE> {
    type Model = Unit;
    type Local = ();

    const READS_FREED: bool = STABLE;

    fn layout(layout: &mut Layout) -> Self {
        Self(layout.cell("board"))
    }

    async fn apply(&self, memory: &impl Memory, _: &mut (), _: Sequence, _: UnitOp) {
        let note: Note = match WAY {
            EXPECTS_ZERO => memory.allocate_unzeroed().await,
            _ => memory.allocate().await,
        };
        assert_eq!(memory.swap(note.text(), 1).await, 0, "an old text");
        let seen = memory.load(self.0).await;
        if let (READS_FIRST, Some(seen)) = (WAY, seen) {
            memory.load(seen.text()).await;
        }
        let swapped = memory.swap(self.0, Some(note)).await;
        if let Some(old) = if WAY == LOADS_AND_STORES { seen } else { swapped } {
            memory.free(old).await;
        }
    }
}

fn entry<const WAY: u8, const STABLE: bool>() -> Entry {
    Entry::new::<Board<WAY, STABLE>>("board", "").processes(2).ops(2).crashes(0)
}

#[track_caller]
fn caught_as(entry: Entry, kind: FailureKind, words: &str) {
    for (trace, _) in caught(entry, kind) {
        assert!(trace.headline.contains(words), "{trace}");
    }
}

#[test]
fn a_record_is_freed_once_and_read_afterwards_only_by_leave() {
    passes(entry::<SWAPS, false>().leaks(true));
    caught_as(entry::<LOADS_AND_STORES, true>(), FailureKind::BadAccess, "freed");
    caught_as(entry::<READS_FIRST, false>(), FailureKind::BadAccess, "freed");
    passes(entry::<READS_FIRST, true>());
}

#[test]
fn a_reused_record_keeps_its_contents_unless_it_is_zeroed() {
    caught_as(entry::<EXPECTS_ZERO, false>(), FailureKind::Panic, "an old text");
}

#[test]
fn a_kill_between_allocating_and_linking_leaks() {
    let killed = || entry::<SWAPS, false>().crashes(1).crash_kinds(CrashKinds::Kill);
    passes(killed());
    caught_as(killed().leaks(true), FailureKind::Leak, "freeing.rs:");
}
