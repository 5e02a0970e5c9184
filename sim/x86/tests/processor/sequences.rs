//! Random programs with branches, loops and calls. They test which flags are taken for dead, and
//! the links between blocks.

use crate::addresses::Area;
use crate::dice::Dice;
use crate::layout::START;
use crate::leeway::{self, in_rflags, is_any, shift_count, undefined_flags};
use crate::real::Processor;
use crate::state::{ARITHMETIC, CARRY, Case, DIRECTION, Ending};
use crate::survey::listing;
use crate::values::{Lanes, Values};
use crate::{cases, cases_per_form, forms, interpreted, operands};
use iced_x86::Mnemonic::{self, *};
use iced_x86::Register::{self, R13, R14, R15, RSP};
use iced_x86::{Code, Instruction, OpKind};

#[rustfmt::skip]
const OTHERS: &[Mnemonic] = &[
    Or, Xor, Adc, Sbb, Neg, Not, Mul, Imul, Div, Shl, Shr, Sar, Rol, Ror, Rcl, Rcr, Shld, Shrd, Bt,
    Bts, Btr, Btc, Bsf, Bsr, Tzcnt, Lzcnt, Popcnt, Andn, Blsi, Blsr, Blsmsk, Bzhi, Bextr, Shlx,
    Rorx, Mulx, Adcx, Adox, Xadd, Cmpxchg, Cmpxchg8b, Xchg, Mov, Movzx, Movsx, Lea, Bswap, Clc, Stc,
    Cmc, Lahf, Sahf, Sete, Setb, Seto, Sets, Setp, Setle, Seta, Cmovne, Cmovae, Cmovl, Cmovbe,
    Ptest, Vtestps, Pcmpistri, Ucomisd, Vcomiss, Mfence,
];

/// The base of every address, the counters of loops, and the stack pointer.
const RESERVED: [Register; 4] = [R13, R14, R15, RSP];
const DEPTH_MAX: u8 = 2;
const STATEMENTS_MAX: u32 = 60;

/// The forms of some instructions, with a list for each.
fn forms_of(mnemonics: &[Mnemonic]) -> Vec<Vec<Code>> {
    let usable = || forms::all().filter(|&it| forms::is_required(it) && forms::is_on_host(it));
    let lists = mnemonics.iter().map(|&name| usable().filter(|it| it.mnemonic() == name).collect());
    lists.filter(|list: &Vec<_>| !list.is_empty()).collect()
}

/// Whether all that it writes, but for flags, is defined and lies near [`R13`].
fn is_tame(instruction: &Instruction) -> bool {
    let registers = (0..instruction.op_count()).map(|nth| instruction.op_register(nth));
    let is_ordinary = |it: Register| {
        it == Register::None
            || it.is_vector_register()
            || it.is_gpr() && !RESERVED.contains(&it.full_register())
    };
    let (first, second) = (instruction.op0_register(), instruction.op1_register());
    let is_wild = match instruction.mnemonic() {
        Bt | Bts | Btr | Btc => !first.is_gpr() && second.is_gpr(),
        Shld | Shrd => second.is_gpr16(),
        Bsf | Bsr => first.is_gpr32(),
        Bswap => first.is_gpr16(),
        _ => false,
    };
    registers.into_iter().all(is_ordinary) && !is_wild
}

fn relative(opcode: &[u8], distance: isize) -> Vec<u8> {
    [opcode, &(distance as i32).to_le_bytes()].concat()
}

/// Writes programs. Their code can be put at any address.
struct Writer {
    comparing: Vec<Vec<Code>>,
    others: Vec<Vec<Code>>,
    dice: Dice,
    /// The flags that are undefined on some path to the end of the code so far.
    undefined: u64,
    /// Whether the program may read those. Then only the interpreter's ways can be compared.
    reads_undefined: bool,
    statements_left: u32,
}

impl Writer {
    fn may_read(&self, flags: u64) -> bool {
        self.reads_undefined || flags & self.undefined == 0
    }

    fn block(&mut self, depth: u8) -> Vec<u8> {
        let mut code = Vec::new();
        for _ in 0..1 + self.dice.below(if depth == 0 { 12 } else { 4 }) {
            self.statements_left = self.statements_left.saturating_sub(1);
            let may_nest = depth < DEPTH_MAX && self.statements_left > 0;
            code.extend(match self.dice.below(20) {
                0..5 if may_nest => self.branch(depth),
                5 | 6 if may_nest => self.counted_loop(depth),
                7 if may_nest => self.call(depth),
                8 => self.string_comparison(),
                // `pushfq`, `pop rax`.
                9 if self.may_read(ARITHMETIC) => vec![0x9c, 0x58],
                10..13 => self.instruction(true),
                _ => self.instruction(false),
            });
        }
        code
    }

    fn instruction(&mut self, is_comparing: bool) -> Vec<u8> {
        loop {
            let lists = if is_comparing { &self.comparing } else { &self.others };
            let list = &lists[self.dice.below(lists.len() as u64) as usize];
            let code = self.dice.pick(list);
            let Some(mut instruction) = operands::draw(code, &mut self.dice) else { continue };
            if instruction.op_kinds().any(|kind| kind == OpKind::Memory) {
                instruction.set_memory_base(R13);
                instruction.set_memory_displ_size(1);
                instruction.set_memory_displacement64(16 * self.dice.below(4));
            }
            if let Some((bytes, instruction)) = operands::encode(&instruction, START)
                && is_tame(&instruction)
                && self.may_read(in_rflags(instruction.rflags_read()))
                // Most divisions overflow, and so end the program.
                && (!is_any(&instruction, &[Div]) || self.dice.one_in(2))
            {
                self.note_flags(&instruction);
                return bytes;
            }
        }
    }

    fn note_flags(&mut self, instruction: &Instruction) {
        let counts = [0, 31].map(|rcx| shift_count(instruction, rcx));
        // A count in `cl` may be zero, and then the flags stay as they are.
        if counts[0] == counts[1] {
            self.undefined &= !in_rflags(instruction.rflags_modified());
        }
        self.undefined |= undefined_flags(instruction, counts[1]);
    }

    /// An `if`, with or without an `else`.
    fn branch(&mut self, depth: u8) -> Vec<u8> {
        let mut code = if self.dice.one_in(3) { Vec::new() } else { self.instruction(true) };
        let opcode = [0x0f, 0x80 + self.dice.below(16) as u8];
        let jump = operands::decode(&relative(&opcode, 0), START);
        if !self.may_read(in_rflags(jump.rflags_read())) {
            return code;
        }
        let before = self.undefined;
        let mut body = self.block(depth + 1);
        let after_body = std::mem::replace(&mut self.undefined, before);
        let mut otherwise = Vec::new();
        if self.dice.one_in(2) {
            otherwise = self.block(depth + 1);
            body.extend(relative(&[0xe9], otherwise.len() as isize));
        }
        self.undefined |= after_body;
        code.extend([relative(&opcode, body.len() as isize), body, otherwise].concat());
        code
    }

    /// A loop that counts down in `r14` or `r15`. Some pass the number of jumps that handlers
    /// chain.
    fn counted_loop(&mut self, depth: u8) -> Vec<u8> {
        let rounds = self.dice.pick(&[1, 2, 3, 5, 40]);
        let set_counter = [0x41, 0xbe + depth, rounds, 0, 0, 0];
        // `dec` passes on the carry that the body leaves.
        self.undefined |= CARRY;
        let mut body = self.block(depth + 1);
        let (decrement, subtract) = ([0x49, 0xff, 0xce + depth], [0x49, 0x83, 0xee + depth, 1]);
        body.extend(self.dice.pick(&[&decrement[..], &subtract]));
        self.undefined &= CARRY;
        let jump_back = relative(&[0x0f, 0x85], -(body.len() as isize) - 6);
        [&set_counter[..], &body, &jump_back].concat()
    }

    fn call(&mut self, depth: u8) -> Vec<u8> {
        let function = [self.block(depth + 1), vec![0xc3]].concat();
        let jump_over = relative(&[0xe9], function.len() as isize);
        [relative(&[0xe8], jump_over.len() as isize), jump_over, function].concat()
    }

    /// `repe cmpsb`, which writes no flag if its count is zero.
    fn string_comparison(&mut self) -> Vec<u8> {
        let (count, offset) = (self.dice.pick(&[0, 0, 1, 70]), self.dice.pick(&[0, 16]));
        if count > 0 {
            self.undefined = 0;
        }
        let pointers = [0x49, 0x8d, 0x75, 0, 0x49, 0x8d, 0x7d, offset];
        [&pointers[..], &[0xb9, count, 0, 0, 0], &[0xf3, 0xa6]].concat()
    }

    fn program(&mut self) -> Case {
        (self.undefined, self.statements_left) = (0, STATEMENTS_MAX);
        let code = self.block(0);
        let (area, dice) = (Area::writable(128), &mut self.dice);
        let mut state = cases::background(area, dice);
        let mut values = Values::new(Lanes::Integers(8));
        state.general = std::array::from_fn(|_| values.general(8, dice));
        (state[R13], state[RSP]) = (state.window + 256, state.window + 128);
        (state.flags, state.mxcsr) = (state.flags & !DIRECTION, 0x1f80);
        Case { instruction: operands::decode(&code, START), code, state, address: None }
    }
}

#[test]
fn programs_run_alike_in_all_handlers_and_on_the_processor() {
    let mut processor = Processor::start();
    let mut writer = Writer {
        comparing: forms_of(cases::FUSED),
        others: forms_of(OTHERS),
        dice: Dice::new(0),
        undefined: 0,
        reads_undefined: false,
        statements_left: 0,
    };
    let (programs, mut completed) = (60 * cases_per_form(), 0);
    for nth in 0..programs {
        writer.reads_undefined = nth % 3 == 0;
        let case = writer.program();
        let run = interpreted::run(&case);
        let ours = run.unwrap_or_else(|how| panic!("{}\n{how}", listing(&case))).outcome;
        assert!(matches!(ours.ending, Ending::Completed | Ending::Divide), "{}", listing(&case));
        completed += usize::from(ours.ending == Ending::Completed);
        if let Some(processor) = processor.as_mut().filter(|_| !writer.reads_undefined) {
            let mut real = processor.run(&[&case]).remove(0);
            let open = if ours.ending == Ending::Completed { writer.undefined } else { ARITHMETIC };
            leeway::copy_flags(open, &ours, &mut real);
            assert!(ours == real, "{}\n{}", listing(&case), ours.differences(&real, &case.state));
        }
    }
    assert!(completed > programs * 3 / 4, "only {completed} programs ran to their end");
}
