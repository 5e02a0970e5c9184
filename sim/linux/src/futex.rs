//! Futexes, and the robust list.

use crate::abi::field;
use crate::call::{Reply, Stop, fail, refuse, require};
use crate::kernel::{Kernel, Pid, Slot};
use crate::memory::{Need, Place, Translation};
use crate::time::BOOT;
use crate::waits::{Channel, Restart};
use crashbed_x86::Use;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;

const WORD_BYTES: u64 = 4;

/// What the waiters and the wakers of one futex agree on. With FUTEX_PRIVATE_FLAG it is an address in
/// one space, so another process misses it even if the page is shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    place: Place,
    is_private: bool,
}

/// A futex on the robust list of a thread.
#[derive(Clone, Copy, Debug)]
struct RobustLock {
    /// Its address.
    address: u64,
    /// Whether the thread was about to take it or to release it.
    is_pending: bool,
}

/// What the death of a thread makes of the word of a lock on its robust list: the new word, and
/// whether a waiter is to be woken.
fn owner_dies(lock: RobustLock, word: u32, tid: Pid) -> (u32, bool) {
    match word & FUTEX_TID_MASK {
        owner if owner == tid => {
            (word & FUTEX_WAITERS | FUTEX_OWNER_DIED, word & FUTEX_WAITERS != 0)
        }
        // The thread may have been woken to take the lock, and others would then sleep on for ever.
        owner => (word, lock.is_pending && (owner == 0 || word & FUTEX_WAITERS == 0)),
    }
}

/// The operand of FUTEX_WAKE_OP: the word that it leaves, and whether its comparison holds.
fn operate(encoded: u32, old: u32) -> Reply<(u32, bool)> {
    let signed = |bits: u32| (bits << 20) as i32 >> 20;
    let (mut operand, compared) = (signed(encoded >> 12) as u32, signed(encoded));
    if encoded >> 28 & FUTEX_OP_OPARG_SHIFT != 0 {
        operand = 1 << (operand % 32);
    }
    let new = match encoded >> 28 & 7 {
        FUTEX_OP_SET => operand,
        FUTEX_OP_ADD => old.wrapping_add(operand),
        FUTEX_OP_OR => old | operand,
        FUTEX_OP_ANDN => old & !operand,
        FUTEX_OP_XOR => old ^ operand,
        _ => return fail(ENOSYS),
    };
    let order = (old as i32).cmp(&compared);
    let holds = match encoded >> 24 & 15 {
        FUTEX_OP_CMP_EQ => order.is_eq(),
        FUTEX_OP_CMP_NE => order.is_ne(),
        FUTEX_OP_CMP_LT => order.is_lt(),
        FUTEX_OP_CMP_LE => order.is_le(),
        FUTEX_OP_CMP_GT => order.is_gt(),
        FUTEX_OP_CMP_GE => order.is_ge(),
        _ => return fail(ENOSYS),
    };
    Ok((new, holds))
}

impl Kernel {
    fn key(&mut self, address: u64, is_private: bool) -> Reply<Key> {
        require(address.is_multiple_of(WORD_BYTES), EINVAL)?;
        require(address < crate::memory::ADDRESS_END, EFAULT)?;
        let space = self.thread().space;
        let place = match is_private {
            true => Place::of_space(space, address),
            false => match self.translate(space, address, Use::Read) {
                Ok(Translation::Page(page)) => page.place_of(address),
                Ok(Translation::Device(address)) => Place(address),
                Err(_) => return fail(EFAULT),
            },
        };
        Ok(Key { place, is_private })
    }

    /// Linux reads a futex whatever an allocator thinks of it, so this heeds no guard.
    fn futex_word(&mut self, address: u64) -> Reply<u32> {
        match self.read_number(address, WORD_BYTES as usize) {
            Err(Stop::Guarded(..)) => {
                let mut word = [0; WORD_BYTES as usize];
                self.peek(self.thread().space, address, &mut word).ok_or(Stop::Error(EFAULT))?;
                Ok(u32::from_le_bytes(word))
            }
            read => read.map(|word| word as u32),
        }
    }

    /// The threads that wait on a futex with any of these bits, the oldest first.
    fn waiters(&self, futex: Key, bits: u32) -> Vec<Slot> {
        let waits = |slot| {
            let sleep = self.thread_at(slot).sleep.as_ref()?;
            let Channel::Futex { key, bitset, .. } = sleep.channel else { return None };
            (key == futex && bitset & bits != 0).then_some((sleep.number, slot))
        };
        let mut waiters = Vec::from_iter(self.slots().filter_map(waits));
        waiters.sort_unstable();
        waiters.into_iter().map(|it| it.1).collect()
    }

    fn wake_futex(&mut self, key: Key, bits: u32, most: usize) -> u64 {
        let mut waiters = self.waiters(key, bits);
        waiters.truncate(most);
        for &slot in &waiters {
            let thread = self.thread_at_mut(slot);
            (thread.sleep, thread.progress.was_woken) = (None, true);
        }
        waiters.len() as u64
    }

    /// Wakes one thread that waits on a shared futex, as the kernel does when a thread ends.
    pub(crate) fn wake_one(&mut self, address: u64) {
        if let Ok(key) = self.key(address, false) {
            self.wake_futex(key, FUTEX_BITSET_MATCH_ANY, 1);
            self.device.woken.extend(self.device.is_on().then_some(key.place.0));
        }
    }

    /// The deadline of a wait, from the address of a time on the clock that the operation names.
    fn futex_deadline(&mut self, operation: u32, address: u64) -> Reply<Option<u64>> {
        if address == 0 {
            return Ok(None);
        }
        let (time, command) = (self.read_timespec(address)?, operation & FUTEX_CMD_MASK as u32);
        let is_real = operation & FUTEX_CLOCK_REALTIME != 0 || command == FUTEX_LOCK_PI;
        Ok(Some(match command {
            FUTEX_WAIT => self.deadline_after(time),
            _ => time.saturating_sub(if is_real { BOOT } else { 0 }),
        }))
    }

    pub(crate) fn futex(
        &mut self,
        [address, operation, value, fourth, other, third]: [u64; 6],
    ) -> Reply {
        let (operation, value, third) = (operation as u32, value as u32, third as u32);
        let (command, is_private) =
            (operation & FUTEX_CMD_MASK as u32, operation & FUTEX_PRIVATE_FLAG != 0);
        let has_clock =
            matches!(command, FUTEX_WAIT_BITSET | FUTEX_WAIT_REQUEUE_PI | FUTEX_LOCK_PI2);
        require(has_clock || operation & FUTEX_CLOCK_REALTIME == 0, ENOSYS)?;
        let has_bits = matches!(command, FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET);
        let bitset = if has_bits { third } else { FUTEX_BITSET_MATCH_ANY };
        require(bitset != 0, EINVAL)?;
        // Linux wakes a thread before it compares its count with the limit.
        let most = |count: u32| (count as i32).max(1) as usize;
        if matches!(command, FUTEX_WAIT | FUTEX_WAIT_BITSET) && self.thread().progress.was_woken {
            return Ok(0);
        }
        let key = self.key(address, is_private)?;
        match command {
            FUTEX_WAIT | FUTEX_WAIT_BITSET => {
                let deadline = self.futex_deadline(operation, fourth)?;
                let is_new = !self.thread().progress.has_begun;
                let has_ended =
                    deadline.is_some_and(|it| it <= self.now()) || self.has_signal(self.current);
                require(!is_new && has_ended || self.futex_word(address)? == value, EAGAIN)?;
                let restart = if deadline.is_some() { Restart::Never } else { Restart::IfAsked };
                self.sleep(
                    Channel::Futex { key, address, bitset, inherits: false },
                    deadline,
                    restart,
                )?;
                fail(ETIMEDOUT)
            }
            FUTEX_WAKE | FUTEX_WAKE_BITSET => Ok(self.wake_futex(key, bitset, most(value))),
            FUTEX_REQUEUE | FUTEX_CMP_REQUEUE => {
                require((value | fourth as u32) as i32 >= 0, EINVAL)?;
                let target = self.key(other, is_private)?;
                require(command == FUTEX_REQUEUE || self.futex_word(address)? == third, EAGAIN)?;
                let woken = self.wake_futex(key, bitset, value as usize);
                Ok(woken + self.requeue(key, (target, other), fourth as u32))
            }
            FUTEX_WAKE_OP => {
                let (target, old) = (self.key(other, is_private)?, self.futex_word(other)?);
                let (new, holds) = operate(third, old)?;
                self.write(other, &new.to_le_bytes())?;
                self.has_changed = true;
                let woken = self.wake_futex(key, bitset, most(value));
                Ok(woken
                    + if holds { self.wake_futex(target, bitset, most(fourth as u32)) } else { 0 })
            }
            FUTEX_LOCK_PI | FUTEX_LOCK_PI2 | FUTEX_TRYLOCK_PI => {
                let deadline = match command {
                    FUTEX_TRYLOCK_PI => None,
                    _ => Some(self.futex_deadline(operation, fourth)?),
                };
                self.lock_inheriting(key, address, deadline)
            }
            FUTEX_UNLOCK_PI => {
                require(self.futex_word(address)? & FUTEX_TID_MASK == self.thread().tid, EPERM)?;
                self.hand_over(key, address, 0).map(|()| 0)
            }
            FUTEX_WAIT_REQUEUE_PI | FUTEX_CMP_REQUEUE_PI => {
                refuse("requeues to a futex with priority inheritance")
            }
            _ => fail(ENOSYS),
        }
    }

    fn requeue(&mut self, from: Key, to: (Key, u64), most: u32) -> u64 {
        let mut moved = self.waiters(from, FUTEX_BITSET_MATCH_ANY);
        moved.truncate(most as usize);
        for &slot in &moved {
            self.waits_begun += 1;
            let number = self.waits_begun;
            if let Some(sleep) = &mut self.thread_at_mut(slot).sleep
                && let Channel::Futex { key, address, .. } = &mut sleep.channel
            {
                ((*key, *address), sleep.number) = (to, number);
            }
        }
        moved.len() as u64
    }

    /// Takes a futex with priority inheritance, and waits for it if there is a deadline, even an
    /// endless one. All threads have one priority, so it goes to the oldest waiter.
    fn lock_inheriting(&mut self, key: Key, address: u64, deadline: Option<Option<u64>>) -> Reply {
        let (word, tid) = (self.futex_word(address)?, self.thread().tid);
        let owner = word & FUTEX_TID_MASK;
        if owner == tid {
            return require(self.thread().progress.has_begun, EDEADLK).map(|()| 0);
        }
        self.has_changed = true;
        // Whoever waits when the owner ends gets the lock, even if that is not robust.
        let is_orphan =
            owner != 0 && self.thread().progress.has_begun && self.slot_of(owner).is_none();
        if owner == 0 || is_orphan {
            let died = if is_orphan { FUTEX_OWNER_DIED } else { word & FUTEX_OWNER_DIED };
            let has_others = !self.waiters(key, FUTEX_BITSET_MATCH_ANY).is_empty();
            let new = tid | died | if has_others { FUTEX_WAITERS } else { 0 };
            return self.write(address, &new.to_le_bytes()).map(|()| 0);
        }
        self.write(address, &(word | FUTEX_WAITERS).to_le_bytes())?;
        require(self.slot_of(owner).is_some(), ESRCH)?;
        let channel =
            Channel::Futex { key, address, bitset: FUTEX_BITSET_MATCH_ANY, inherits: true };
        self.sleep(channel, deadline.ok_or(Stop::Error(EAGAIN))?, Restart::Always)?;
        fail(ETIMEDOUT)
    }

    fn hand_over(&mut self, key: Key, address: u64, flags: u32) -> Reply<()> {
        let heir =
            self.waiters(key, FUTEX_BITSET_MATCH_ANY).first().map(|&it| self.thread_at(it).tid);
        self.write(address, &(flags | heir.map_or(0, |tid| tid | FUTEX_WAITERS)).to_le_bytes())?;
        self.wake_futex(key, FUTEX_BITSET_MATCH_ANY, 1);
        self.has_changed = true;
        Ok(())
    }

    pub(crate) fn set_robust_list(&mut self, head: u64, bytes: u64) -> Reply {
        require(bytes == size_of::<robust_list_head>() as u64, EINVAL)?;
        self.thread_mut().robust_list = head;
        Ok(0)
    }

    /// Whether a thread is in the middle of taking or releasing a robust lock.
    pub fn is_at_robust_lock(&mut self, slot: Slot) -> bool {
        let pending = std::mem::offset_of!(robust_list_head, list_op_pending) as u64;
        let (space, head) = (self.space_of(slot), self.thread_at(slot).robust_list);
        self.peek_word(space, head + pending).is_some_and(|it| it != 0)
    }

    /// The locks on the caller's robust list. A list that cannot be read ends there.
    fn robust_locks(&mut self) -> Result<Vec<RobustLock>, Need> {
        let (head, mut locks) = (self.thread().robust_list, Vec::new());
        let read = (head != 0).then(|| readable(self.read_struct::<robust_list_head>(head)));
        let Some(bytes) = read.transpose()?.flatten() else { return Ok(locks) };
        // The lowest bit of a link marks a lock with priority inheritance.
        let (offset, pending) = (
            field!(bytes, robust_list_head, futex_offset),
            field!(bytes, robust_list_head, list_op_pending) & !1,
        );
        let lock =
            |entry: u64, is_pending| RobustLock { address: entry.wrapping_add(offset), is_pending };
        let mut entry = field!(bytes, robust_list_head, list) & !1;
        for _ in 0..ROBUST_LIST_LIMIT {
            if entry == head {
                break;
            }
            locks.extend((entry != pending).then(|| lock(entry, false)));
            let Some(next) = readable(self.read_number(entry, 8))? else { return Ok(locks) };
            entry = next & !1;
        }
        locks.extend((pending != 0).then(|| lock(pending, true)));
        Ok(locks)
    }

    /// Tells the waiters of a thread's robust locks that their owner has died. The end of a thread
    /// does this too, but cannot ask for the device.
    ///
    /// # Errors
    /// If it has done nothing, for want of something.
    pub fn abandon_locks(&mut self, slot: Slot) -> Result<(), Need> {
        let mut held = Vec::new();
        self.current = slot;
        for lock in self.robust_locks()? {
            let Some(word) = readable(self.futex_word(lock.address))? else { break };
            held.push((lock, word));
        }
        for (lock, word) in held {
            let (new, wakes) = owner_dies(lock, word, self.thread().tid);
            if new != word && self.write(lock.address, &new.to_le_bytes()).is_err() {
                break;
            } else if wakes {
                self.wake_one(lock.address);
            }
        }
        self.wake(|it| matches!(it, Channel::Futex { inherits: true, .. }));
        Ok(())
    }
}

/// What has been read, unless that has failed for good.
fn readable<T>(reply: Reply<T>) -> Result<Option<T>, Need> {
    match reply {
        Err(Stop::Need(need)) => Err(need),
        reply => Ok(reply.ok()),
    }
}
