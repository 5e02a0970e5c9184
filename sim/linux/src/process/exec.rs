//! Starting a program: `execve`, and the first process.

use super::elf::{Elf, HEADER_BYTES};
use super::{INIT, Process, Thread};
use crate::call::{Refusal, Reply, Stop, fail, require};
use crate::files::InodeId;
use crate::identity::{GROUP, Limits, USER, mix};
use crate::kernel::{Event, Kernel, Pid, Slot};
use crate::memory::{ADDRESS_END, Backing, PAGE, Protection, Space};
use crate::names::error_name;
use crate::signals::AlternateStack;
use crashbed_x86::{Gpr, Registers};
use linux_raw_sys::auxvec::*;
use linux_raw_sys::errno::{E2BIG, ELOOP, ENOEXEC, ENOMEM};
use linux_raw_sys::general::AT_FDCWD;

/// Where the parts of a space go, before each is moved by a random amount.
const EXECUTABLE: u64 = 0x5555_0000_0000;
const CEILING: u64 = 0x7f00_0000_0000;

/// The most pages by which each is moved.
const SHIFT_PAGES: u64 = 1 << 22;

/// Segments may ask for an alignment up to that of a huge page.
const SEGMENT_ALIGNMENT: u64 = 2 << 20;

const ARGUMENT_BYTES_MAX: usize = 128 << 10;
const ARGUMENTS_BYTES_MAX: usize = 2 << 20;
const STACK_BYTES_MAX: u64 = 1 << 32;
const NAME_BYTES_MAX: usize = 15;

/// How much of a script's first line is read, and how often one script may name another.
const SCRIPT_LINE_BYTES: u64 = 256;
const SCRIPTS_MAX: usize = 4;

const LOADER: &[u8] = b"/lib64/ld-linux-x86-64.so.2";

/// What the first thread of a new process starts in.
#[derive(Clone, Copy, Debug, Default)]
pub enum Image {
    /// A program.
    #[default]
    Program,
    /// A library, which is loaded as if it were a program. Its constructors are not run.
    Library {
        /// Where it is loaded, if that is not to be random.
        base: Option<u64>,
        /// Where the thread goes once it is loaded.
        entry: u64,
        /// Whether the host's loader links it.
        is_linked: bool,
    },
}

/// A program to start.
#[derive(Clone, Debug, Default)]
pub struct Command {
    /// The path of its file.
    pub path: Vec<u8>,
    /// Its arguments, of which the first is its name.
    pub arguments: Vec<Vec<u8>>,
    /// Its variables, as `NAME=VALUE`.
    pub environment: Vec<Vec<u8>>,
    /// What kind of file it is.
    pub image: Image,
}

/// The files of a command, once they are known to be good.
struct Found {
    path: Vec<u8>,
    program: Elf,
    loader: Option<Elf>,
}

impl Kernel {
    /// Starts a process in an empty reserved slot. `input` is its standard input.
    ///
    /// # Errors
    /// If the program cannot be run. The text says why, such as "cannot be run (ENOENT)".
    pub fn spawn(&mut self, slot: Slot, command: &Command, input: &[u8]) -> Result<Pid, Refusal> {
        let (pid, space) = (self.new_pid(), self.add_space(Space::default()));
        let started = self.new_table(input).and_then(|table| {
            let limits = Limits::default();
            let open_files_max = limits.open_files();
            let process = Process {
                parent: INIT,
                group: pid,
                session: INIT,
                started: self.now(),
                table,
                open_files_max,
                limits,
                ..Process::default()
            };
            self.processes.insert(pid, process);
            (self.threads[usize::from(slot)], self.current) =
                (Some(Thread::new(pid, pid, space)), slot);
            self.run_program(command.clone())
        });
        match started {
            Ok(registers) => self.events.push(Event::Started(slot, Box::new(registers))),
            Err(Stop::Refused(refusal)) => return Err(refusal),
            Err(stop) => {
                let name =
                    if let Stop::Error(error) = stop { error_name(error.into()) } else { None };
                return Err(Refusal(format!("cannot be run ({})", name.unwrap_or("EFAULT"))));
            }
        }
        Ok(pid)
    }

    pub(crate) fn execve(
        &mut self,
        [path, arguments, environment]: [u64; 3],
        registers: &mut Registers,
    ) -> Reply {
        let (path, mut room) = (self.read_path(path)?, ARGUMENTS_BYTES_MAX);
        let mut arguments = self.read_texts(arguments, &mut room)?;
        arguments.resize(arguments.len().max(1), Vec::new());
        let environment = self.read_texts(environment, &mut room)?;
        if self.device.is_on() {
            return crate::call::refuse(
                "makes `execve`, which only a program or a driver with `crashbed_open` may do,",
            );
        }
        *registers =
            self.run_program(Command { path, arguments, environment, image: Image::Program })?;
        Err(Stop::Diverted)
    }

    fn read_texts(&mut self, mut list: u64, room: &mut usize) -> Reply<Vec<Vec<u8>>> {
        let mut texts = Vec::new();
        while list != 0
            && let address @ 1.. = self.read_number(list, 8)?
        {
            let text = self.read_text(address, ARGUMENT_BYTES_MAX, E2BIG)?;
            *room = room.checked_sub(text.len() + 9).ok_or(Stop::Error(E2BIG))?;
            texts.push(text);
            list += 8;
        }
        Ok(texts)
    }

    /// Replaces the caller's program, and gives the registers that it starts with.
    fn run_program(&mut self, mut command: Command) -> Reply<Registers> {
        let (pid, asked) = (self.pid(), command.path.clone());
        let found = self.find(&mut command)?;
        // Nothing can be undone from here on.
        for slot in self.slots_of(pid) {
            if slot != self.current {
                self.end_thread(slot);
            }
        }
        self.leave_space();
        self.programs_run += 1;
        let space = self.add_space(Space::default());
        let thread = self.thread_mut();
        (thread.space, thread.tid, thread.name) = (space, pid, None);
        thread.signals.stack = AlternateStack::default();
        self.close_on_exec();
        self.drop_posix_timers();
        let name = asked.rsplit(|&it| it == b'/').next().unwrap_or_default();
        let process = self.process_mut();
        process.signals.drop_handlers();
        process.name = name[..name.len().min(NAME_BYTES_MAX)].into();
        process.executable = found.path.clone();
        process.arguments = command.arguments.clone().into();
        (process.has_run_program, process.has_barriers) = (true, false);
        let registers = self.load(found, &command, &asked);
        registers
            .or_else(|_| crate::call::refuse("runs a program that does not fit its address space"))
    }

    /// Follows scripts to their interpreter, and reads that and its loader.
    fn find(&mut self, command: &mut Command) -> Reply<Found> {
        if let Image::Library { is_linked, .. } = command.image {
            let (inode, path) = self.find_readable(AT_FDCWD, &command.path)?;
            return Ok(Found {
                path,
                program: self.read_elf(inode)?,
                loader: is_linked.then(|| self.read_loader(LOADER)).transpose()?,
            });
        }
        for _ in 0..=SCRIPTS_MAX {
            let (inode, path) = self.find_executable(AT_FDCWD, &command.path)?;
            let Some(mut words) = self.script_line(inode)? else {
                let program = self.read_elf(inode)?;
                let loader =
                    program.interpreter.as_ref().map(|it| self.read_loader(it)).transpose()?;
                return Ok(Found { path, program, loader });
            };
            words.push(std::mem::replace(&mut command.path, words[0].clone()));
            command.arguments.splice(..1, words);
        }
        fail(ELOOP)
    }

    fn read_loader(&mut self, path: &[u8]) -> Reply<Elf> {
        let inode = self.find_executable(AT_FDCWD, path)?.0;
        self.read_elf(inode)
    }

    /// The interpreter that a script names, with its argument if it has one.
    fn script_line(&mut self, inode: InodeId) -> Reply<Option<Vec<Vec<u8>>>> {
        let start = self.bytes_of(inode, 0, SCRIPT_LINE_BYTES)?;
        let Some(rest) = start.strip_prefix(b"#!") else { return Ok(None) };
        let line = rest.split(|&it| it == b'\n').next().unwrap_or_default().trim_ascii();
        require(!line.is_empty(), ENOEXEC)?;
        let words = line.splitn(2, |&it| it == b' ' || it == b'\t');
        Ok(Some(words.map(|it| it.trim_ascii().to_vec()).collect()))
    }

    /// Lets the first stack of a process reach as far as its limit now allows, if there is room.
    pub(crate) fn grow_stack(&mut self, pid: Pid) {
        let Some(&slot) = self.slots_of(pid).first() else { return };
        let (id, bytes) = (self.space_of(slot), self.stack_bytes(pid));
        let space = self.space_mut(id);
        let more = space.stack.end.saturating_sub(bytes)..space.stack.start;
        if !more.is_empty() && space.is_free(more.clone()) {
            space.stack.start = more.start;
            space.set(more, Some((Protection::DATA, Backing::ZEROS)));
        }
    }

    fn stack_bytes(&self, pid: Pid) -> u64 {
        self.processes[&pid].limits.stack().min(STACK_BYTES_MAX).next_multiple_of(PAGE)
    }

    /// Lays out the caller's empty space.
    fn load(
        &mut self,
        Found { program, loader, .. }: Found,
        command: &Command,
        asked: &[u8],
    ) -> Reply<Registers> {
        let (id, seed) = (self.thread().space, self.programs_run);
        let shift = |part: u64| mix(seed << 8 | part) % SHIFT_PAGES * PAGE;
        let stack_bytes = self.stack_bytes(self.pid());
        let top = ADDRESS_END - shift(0);
        let stack = top - stack_bytes.max(ARGUMENTS_BYTES_MAX as u64 + PAGE)..top;
        self.map(stack.clone(), Protection::DATA, Backing::ZEROS);
        let (space, mut registers) = (self.space_mut(id), Registers::default());
        (space.ceiling, space.stack) = (CEILING - shift(1), stack);

        let random = (EXECUTABLE + shift(2)).next_multiple_of(SEGMENT_ALIGNMENT);
        let (bias, entry) = match command.image {
            Image::Library { base, entry, .. } => (base.unwrap_or(random), entry),
            _ if program.is_movable => (random, random.wrapping_add(program.entry)),
            _ => (0, program.entry),
        };
        self.map_elf(&program, bias)?;
        let is_fixed = matches!(command.image, Image::Library { base: Some(_), .. });
        let heap =
            if is_fixed { random } else { bias + program.end() } + shift(3) / 512 / PAGE * PAGE;
        self.space_mut(id).heap = heap..heap;
        let mut base = 0;
        registers.rip = entry;
        if let Some(loader) = loader {
            let space = self.space_mut(id);
            base = space.find_room(loader.end(), space.ceiling).ok_or(Stop::Error(ENOMEM))?;
            self.map_elf(&loader, base)?;
            registers.rip = base.wrapping_add(loader.entry);
        }
        let (top, headers) = match command.image {
            Image::Program => (top, (bias + program.headers.0, program.headers.1)),
            Image::Library { .. } => self.add_headers(&program, bias, top, LOADER)?,
        };
        let facts = [
            (AT_PHDR, headers.0),
            (AT_PHENT, HEADER_BYTES),
            (AT_PHNUM, headers.1),
            (AT_BASE, base),
            (AT_ENTRY, entry),
        ];
        registers[Gpr::Rsp] = self.fill_stack(top, command, asked, &facts)?;
        Ok(registers)
    }

    /// Writes the arguments, the environment and the auxiliary vector, and gives the stack pointer.
    fn fill_stack(
        &mut self,
        top: u64,
        command: &Command,
        asked: &[u8],
        facts: &[(u32, u64)],
    ) -> Reply {
        const CLOCK_TICKS: u64 = 100;
        let mut random = [0; 16];
        self.fill_entropy(&mut random);
        let others = [asked, b"x86_64", &random];
        let texts =
            command.arguments.iter().chain(&command.environment).map(Vec::as_slice).chain(others);
        let block = Vec::from_iter(texts.clone().flat_map(|it| it.iter().copied().chain([0])));
        let start = top - 8 - block.len() as u64;
        let mut addresses =
            texts.scan(start, |at, it| Some(std::mem::replace(at, *at + it.len() as u64 + 1)));
        let mut words = vec![command.arguments.len() as u64];
        for list in [&command.arguments, &command.environment] {
            words.extend(addresses.by_ref().take(list.len()).chain([0]));
        }
        let ids = [(AT_UID, USER), (AT_EUID, USER), (AT_GID, GROUP), (AT_EGID, GROUP)];
        let fixed = [(AT_PAGESZ, PAGE), (AT_CLKTCK, CLOCK_TICKS), (AT_SECURE, 0), (AT_FLAGS, 0)];
        let vector = [AT_EXECFN, AT_PLATFORM, AT_RANDOM].into_iter().zip(addresses);
        let vector = vector.chain(facts.iter().copied()).chain(ids.map(|it| (it.0, it.1.into())));
        words.extend(vector.chain(fixed).chain([(AT_NULL, 0)]).flat_map(|it| [it.0.into(), it.1]));
        // The frames do not move with the lengths of the texts, so those change no later step.
        let pointer = (start - 8 * words.len() as u64) / PAGE * PAGE;
        self.force(start, &block)?;
        self.force(pointer, &Vec::from_iter(words.iter().flat_map(|it| it.to_le_bytes())))?;
        Ok(pointer)
    }
}
