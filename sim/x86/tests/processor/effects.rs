//! What a comparison with the processor cannot see: the accesses on the bus, the bound on work, and
//! transactions.

use crate::bus::Recorder;
use crate::interpreted;
use crate::layout::{CODE, DATA, INT3, START};
use crate::operands::decode;
use crate::pages::{Backing, PageTable};
use crate::state::{ARITHMETIC, Case, Ending, State, ZERO};
use crashbed_x86::Operation::{self, *};
use crashbed_x86::{Code, Cpu, Fault, Gpr, PAGE_BYTES, Stop, Update, Use};
use iced_x86::Mnemonic;
use iced_x86::Register::{RAX, RDI};

/// An address that is not aligned.
const PLACE: u64 = DATA + 0x13;

/// A case in which `rdi` points to [`PLACE`], which holds zeros, `rax` is 1, and all flags are set.
pub fn case(code: &[u8]) -> Case {
    let mut state = State::new(DATA..DATA + 256);
    (state[RDI], state[RAX], state.flags) = (PLACE, 1, ARITHMETIC);
    Case { instruction: decode(code, START), code: code.into(), state, address: None }
}

fn accesses(code: &[u8]) -> Vec<(Operation, u64, u8)> {
    let (accesses, ending) = interpreted::run(&case(code)).unwrap().on_bus;
    assert_eq!(ending, Ending::Completed);
    accesses.iter().map(|it| (it.operation, it.address, it.bytes)).collect()
}

/// A processor at the start of some code, with 16 pages of data, and a bus for it.
fn machine(code: &[u8], data: Backing, is_slow: bool) -> (Cpu, Recorder) {
    let mut pages = PageTable::default();
    let code = Backing::Private([code, &[INT3]].concat().into(), 0);
    pages.map(CODE..CODE + PAGE_BYTES, Use::Execute, code);
    pages.map(DATA..DATA + 16 * PAGE_BYTES, Use::Write, data);
    let mut cpu = Cpu::default();
    (cpu.registers.rip, cpu.registers[Gpr::Rdi]) = (CODE, DATA);
    (cpu, Recorder { pages, state: State::new(0..0), accesses: Vec::new(), is_slow, answer: None })
}

#[test]
fn flushes_name_their_exact_address() {
    let (clflush, clflushopt, clwb) =
        ([0x0f, 0xae, 0x3f], [0x66, 0x0f, 0xae, 0x3f], [0x66, 0x0f, 0xae, 0x37]);
    assert_eq!(accesses(&clflush), [(OrderedFlush, PLACE, 1)]);
    assert_eq!(accesses(&clflushopt), [(Flush, PLACE, 1)]);
    assert_eq!(accesses(&clwb), [(Flush, PLACE, 1)]);
}

#[test]
fn fences_and_the_clock_reach_the_bus() {
    let (sfence, mfence, lfence) = ([0x0f, 0xae, 0xf8], [0x0f, 0xae, 0xf0], [0x0f, 0xae, 0xe8]);
    let (serialize, cpuid) = ([0x0f, 0x01, 0xe8], [0x0f, 0xa2]);
    let (rdtsc, rdtscp) = ([0x0f, 0x31], [0x0f, 0x01, 0xf9]);
    assert_eq!(accesses(&sfence), [(Fence, 0, 0)]);
    assert_eq!(accesses(&lfence), []);
    for code in [&mfence[..], &serialize, &cpuid] {
        assert_eq!(accesses(code), [(FullFence, 0, 0)]);
    }
    for code in [&rdtsc[..], &rdtscp] {
        assert_eq!(accesses(code), [(Time, 0, 0)]);
    }
}

#[test]
fn on_private_memory_a_lock_is_a_fence_and_a_flush_is_nothing() {
    let (lock_xadd, clwb) = ([0xf0, 0x0f, 0xc1, 0x07], [0x66, 0x0f, 0xae, 0x37]);
    let (mut cpu, mut bus) = machine(&[lock_xadd, clwb].concat(), Backing::zeros(), false);
    assert_eq!(Code::default().run(&mut cpu, &mut bus), Stop::Fault(Fault::Breakpoint));
    assert_eq!(bus.accesses.iter().map(|it| it.operation).collect::<Vec<_>>(), [FullFence]);
}

#[test]
fn a_failed_comparison_without_a_lock_still_writes() {
    let (cmpxchg, cmpxchg8b) = ([0x0f, 0xb1, 0x0f], [0x0f, 0xc7, 0x0f]);
    assert_eq!(accesses(&cmpxchg), [(Load, PLACE, 4), (Store, PLACE, 4)]);
    assert_eq!(accesses(&cmpxchg8b), [(Load, PLACE, 8), (Store, PLACE, 8)]);
    let locked = [&[0xf0][..], &cmpxchg].concat();
    assert_eq!(accesses(&locked), [(Locked(Update::CompareAndSwap), PLACE, 4)]);
}

#[test]
fn a_transaction_aborts_at_once() {
    let end = |code: &[u8]| interpreted::run(&case(code)).unwrap().outcome;
    let (xbegin, xabort) = (end(&[0xc7, 0xf8, 0x10, 0, 0, 0]), end(&[0xc6, 0xf8, 0xff]));
    let (xtest, xend) = (end(&[0x0f, 0x01, 0xd6]), end(&[0x0f, 0x01, 0xd5]));
    assert_eq!((xbegin.state.rip, xbegin.state[RAX]), (START + 6 + 0x10, 0));
    assert_eq!(xabort.state, State { rip: START + 3, ..case(&[]).state });
    assert_eq!(xtest.state.flags, ZERO);
    assert_eq!(xend.ending, Ending::Protection);
}

#[test]
fn a_long_string_instruction_counts_as_jumps_whether_or_not_it_is_suspended() {
    let rep_stosb = [0xf3, 0xaa];
    let ways = [
        (Backing::zeros(), false, PAGE_BYTES),
        (Backing::Bus, false, 64),
        (Backing::Bus, true, 64),
    ];
    for (data, is_slow, bytes_per_jump) in ways {
        let ((mut cpu, mut bus), mut code) = (machine(&rep_stosb, data, is_slow), Code::default());
        (cpu.registers[Gpr::Rcx], cpu.jumps_left) = (1 << 40, 3);
        let stop = loop {
            match code.run(&mut cpu, &mut bus) {
                Stop::Suspended => cpu.answer(0),
                stop => break stop,
            }
        };
        assert_eq!((stop, cpu.registers.rip), (Stop::OutOfJumps, CODE));
        assert_eq!(cpu.registers[Gpr::Rdi], DATA + 3 * bytes_per_jump);
    }
}

#[test]
fn what_cpuid_does_not_claim_is_refused_by_name() {
    let lacking: [(&[u8], _); 4] = [
        (&[0x0f, 0xc7, 0xf0], Mnemonic::Rdrand),
        (&[0x66, 0x0f, 0x38, 0xdc, 0xc1], Mnemonic::Aesenc),
        (&[0xf3, 0x48, 0x0f, 0xae, 0xc0], Mnemonic::Rdfsbase),
        // A move of AVX-512, which the decoder lacks.
        (&[0x62, 0xf1, 0x7c, 0x48, 0x10, 0x07], Mnemonic::INVALID),
    ];
    for (code, name) in lacking {
        let (mut cpu, mut bus) = machine(code, Backing::zeros(), false);
        assert_eq!(Code::default().run(&mut cpu, &mut bus), Stop::Fault(Fault::Unsupported(name)));
        assert_eq!(cpu.registers.rip, CODE);
    }
}

#[test]
fn an_instruction_that_has_faulted_starts_afresh() {
    let (movsb, missing) = ([0xa4], DATA + 16 * PAGE_BYTES);
    let ((mut cpu, mut bus), mut code) = (machine(&movsb, Backing::Bus, true), Code::default());
    (cpu.registers[Gpr::Rsi], cpu.registers[Gpr::Rdi]) = (DATA, missing);
    let mut run = |cpu: &mut Cpu, bus: &mut Recorder| {
        while code.run(cpu, bus) == Stop::Suspended {
            cpu.answer(0);
        }
    };
    run(&mut cpu, &mut bus);
    bus.pages.map(missing..missing + PAGE_BYTES, Use::Write, Backing::Bus);
    run(&mut cpu, &mut bus);
    assert_eq!(bus.accesses.iter().map(|it| it.operation).collect::<Vec<_>>(), [Load, Load, Store]);
}
