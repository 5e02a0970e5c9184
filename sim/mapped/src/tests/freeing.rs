//! Freed blocks.

use super::*;

#[test]
fn a_freed_block_is_handed_out_once_to_any_process_and_after_reopening() {
    let bed = Bed::new();
    let take = |memory: &Mapped| memory.run(memory.allocate::<Cell<u64>>()).unwrap();
    let cell = {
        let memory = bed.create().join(0).unwrap();
        let cell = take(&memory);
        memory.run(memory.store(cell, 7)).unwrap();
        memory.run(memory.free(cell)).unwrap();
        cell
    };
    let memory = bed.open().unwrap().join(1).unwrap();
    assert_eq!((take(&memory), read(&memory, cell)), (cell, 0));
    assert_ne!(take(&memory), cell);
}

#[test]
fn a_small_pool_serves_for_ever_and_refuses_a_second_free() {
    let memory = Bed::new().create().join(0).unwrap();
    let cycle = || async {
        let cells = memory.allocate_array::<Cell<u64>>(100).await;
        memory.free_array(cells).await;
        cells
    };
    (0..BYTES / 100).for_each(|_| _ = memory.run(cycle()).unwrap());
    let twice = async { memory.free_array(cycle().await).await };
    assert!(!matches!(catch_unwind(AssertUnwindSafe(|| memory.run(twice))), Ok(Ok(()))));
}
