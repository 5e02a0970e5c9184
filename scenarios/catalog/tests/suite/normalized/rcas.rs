//! Each recoverable CAS, with a crash after each step.

use crate::general::plain::Plain;
use crashbed_algorithms::faulty::normalized::SilentWrapUp;
use crashbed_algorithms::faulty::rcas::{LateAnnouncement, NoNotify, OlderSequence};
use crashbed_algorithms::rcas::{
    AttiyaCas, PaperCas, PerObjectCas, RecoverableCas, RecoverableCell,
};
use crashbed_memory::{Layout, Memory, ProcessId, Sequence};

/// What happens to a cell between a crash and the recovery of the CAS on it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Meanwhile {
    Nothing,
    Cas,
    AnonymousCas,
    OwnAnonymousCas,
}

const EVERYTHING: [Meanwhile; 4] =
    [Meanwhile::Nothing, Meanwhile::Cas, Meanwhile::AnonymousCas, Meanwhile::OwnAnonymousCas];

/// Whether recovery is right about a process's second CAS, wherever that is cut off.
fn recovers_truly<R: RecoverableCas>(meanwhile: Meanwhile) -> bool {
    let (first, second) = (Sequence::new(1), Sequence::new(2));
    (0..)
        .map_while(|steps| {
            let (memory, layout) = (&Plain::default(), &mut Layout::new(2));
            let (x, y, rcas) = (layout.cell("x"), layout.cell("y"), R::layout(layout));
            assert!(memory.run(rcas.cas(memory, y, 0, 1, first)));
            // This leaves a confirmed success of an older CAS on record.
            memory.run(rcas.recover(memory, y));
            memory.run_for(steps, rcas.cas(memory, x, 0, 1, second));
            let cut_off_or_just_done = memory.steps().len() == steps;
            let value = memory.run(rcas.read(memory, x));
            memory
                .process
                .set(ProcessId::new(usize::from(meanwhile != Meanwhile::OwnAnonymousCas)));
            // The other value: a success is undone, and a CAS that never ran seems to have.
            assert!(match meanwhile {
                Meanwhile::Nothing => true,
                Meanwhile::Cas => memory.run(rcas.cas(memory, x, value, 1 - value, first)),
                _ => memory.run(rcas.cas_anonymously(memory, x, value, 1 - value)),
            });
            memory.process.set(ProcessId::new(0));
            let answers = [(); 2].map(|()| memory.run(rcas.check_recovery(memory, x, second)));
            cut_off_or_just_done.then_some(answers == [value == 1; 2])
        })
        .all(|right| right)
}

#[test]
fn recovery_is_right_whatever_has_become_of_the_cell() {
    for meanwhile in EVERYTHING {
        assert!(recovers_truly::<PaperCas>(meanwhile), "{meanwhile:?}");
        assert!(recovers_truly::<PerObjectCas>(meanwhile), "{meanwhile:?}");
        assert!(recovers_truly::<AttiyaCas>(meanwhile), "{meanwhile:?}");
    }
}

#[test]
fn each_faulty_recovery_is_wrong_where_its_fault_says() {
    assert_eq!(EVERYTHING.map(recovers_truly::<NoNotify>), [true, false, false, false]);
    assert_eq!(EVERYTHING.map(recovers_truly::<SilentWrapUp>), [true, true, false, false]);
    assert_eq!(EVERYTHING.map(recovers_truly::<LateAnnouncement>), [false; 4]);
    assert_eq!(EVERYTHING.map(recovers_truly::<OlderSequence>), [false; 4]);
}

fn same_value_leaves_no_record<R: RecoverableCas>() {
    let (memory, layout) = (&Plain::default(), &mut Layout::new(1));
    let (rcas, x): (R, RecoverableCell) = (R::layout(layout), layout.cell("x"));
    assert!(memory.run(rcas.cas(memory, x, 0, 7, Sequence::new(1))));
    let contents = memory.run(async { memory.load(x).await });
    assert!(memory.run(rcas.cas(memory, x, 7, 7, Sequence::new(2))));
    assert!(!memory.run(rcas.cas(memory, x, 8, 8, Sequence::new(3))));
    assert_eq!(memory.run(async { memory.load(x).await }), contents);
    assert!(!memory.run(rcas.check_recovery(memory, x, Sequence::new(2))));
}

#[test]
fn a_cas_from_a_value_to_itself_is_a_read() {
    same_value_leaves_no_record::<PaperCas>();
    same_value_leaves_no_record::<AttiyaCas>();
}
