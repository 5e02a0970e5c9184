//! Accesses of every size and kind.

use super::Bed;
use crashbed_memory::{Array, Cell, FlushPolicy, Instruction, Memory, Request};

#[test]
fn each_access_changes_its_own_bytes_as_the_simulator_says() {
    let bed = Bed::new();
    let (pool, start) = (bed.create(), bed.pair.address());
    let mut memory = pool.join(0).unwrap();
    let (mut model, mut dice) = (0u128, 1u128);
    let writes = Instruction::ALL.iter().filter(|it| it.writes());
    for (&instruction, &policy) in
        writes.flat_map(|it| FlushPolicy::ALL.iter().map(move |how| (it, how)))
    {
        memory.set_policy(policy);
        for (offset, bytes) in [(3, 1), (6, 2), (12, 4), (8, 8), (0, 16)] {
            dice = dice.wrapping_mul(0x2360_ed05_1fc6_5da4_4385_df64_9fcc_f645) + 1;
            let mask = u128::MAX >> (128 - 8 * bytes);
            let old = model >> (8 * offset) & mask;
            let request =
                Request::on_bytes(instruction, start.offset(offset), bytes, old, dice & mask);
            let seen = memory.run(memory.perform(request)).unwrap();
            assert_eq!(seen, if instruction.stores() { 0 } else { old }, "{request:?}");
            model ^= (old ^ request.written(old).unwrap()) << (8 * offset);
            assert_eq!(
                memory.run(memory.load(Cell::<u128>::at(start))).unwrap(),
                model,
                "{request:?}"
            );
        }
    }
}

#[test]
fn small_integers_wrap_and_byte_strings_come_back() {
    let bed = Bed::new();
    let (pool, start) = (bed.create(), bed.pair.address());
    let memory = pool.join(0).unwrap();
    let (small, text) = (Cell::<i8>::at(start), Array::packed(start, 16));
    let code = async {
        assert_eq!(memory.swap(small, i8::MIN).await, 0);
        assert_eq!(memory.fetch_wrapping_add(small, -1).await, i8::MIN);
        assert_eq!(memory.fetch_and(small, 6).await, i8::MAX);
        assert_eq!(memory.fetch_or(small, 3).await, 6);
        assert_eq!(memory.fetch_xor(small, 1).await, 7);
        memory.store_bytes(text.slice(1..16), b"fourteen bytes").await;
        let mut all = [1; 16];
        memory.load_bytes(text, &mut all).await;
        all
    };
    assert_eq!(&memory.run(code).unwrap(), b"\x06fourteen bytes\0");
}
