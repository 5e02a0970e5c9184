//! A stack in plain Rust, with `std`'s lock, heap and atomics. The feature `racy` loses a count.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[derive(Default)]
pub struct Stack {
    values: Mutex<Vec<u64>>,
    pushes: AtomicUsize,
}

#[no_mangle]
pub extern "C" fn crashbed_create(_processes: i32) -> Box<Stack> {
    Box::default()
}

#[no_mangle]
pub extern "C" fn crashbed_push(stack: &Stack, _process: i32, value: u64) {
    if cfg!(feature = "racy") {
        stack.pushes.store(stack.pushes.load(SeqCst) + 1, SeqCst);
    } else {
        stack.pushes.fetch_add(1, SeqCst);
    }
    let mut values = stack.values.lock().unwrap();
    values.push(value);
    assert!(values.len() <= stack.pushes.load(SeqCst), "a push went unseen");
}

#[no_mangle]
pub extern "C" fn crashbed_pop(stack: &Stack, _process: i32, value: &mut u64) -> bool {
    stack.values.lock().unwrap().pop().map(|top| *value = top).is_some()
}
