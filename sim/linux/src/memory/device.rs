//! Memory that the kernel's user simulates, such as persistent memory.
//!
//! The kernel cannot reach it. A call that wants to read it stops and says what it [needs](Need), and
//! a call that writes it leaves a list of [transfers](Transfer) for its user to make.

use crate::call::{Reply, Stop};
use std::ops::Range;

/// What a call cannot go on without.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Need {
    /// These bytes of the device, in [`Device::fetched`].
    Bytes(Range<u64>),
    /// So many fresh zeros that start at a page, in [`Device::room`].
    Room(u64),
}

/// What a call has left to do on the device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// To store these bytes at this address.
    Store(u64, Vec<u8>),
    /// To make these bytes durable.
    Sync(Range<u64>),
    /// To let the power fail, or others run, before the rest is done.
    Pause,
}

/// The kernel's side of the device.
#[derive(Clone, Debug, Default)]
pub struct Device {
    /// The addresses that lead to the same ones on the device, wherever nothing else is mapped. If
    /// there are any, the files that are written or shared lie on the device too.
    pub window: Range<u64>,
    /// The bytes that have been read for the present call, each run with its address.
    pub fetched: Vec<(u64, Vec<u8>)>,
    /// The address of the room that has been found for the present call.
    pub room: Option<u64>,
    /// The process as which the caller holds record locks, since each has an id of its own.
    pub process: Option<crate::Pid>,
    /// What the last call has left to do.
    pub transfers: Vec<Transfer>,
    /// The futexes on which the end of a thread has woken a waiter. One on the device is known by
    /// its address there, and any other by its [place](crate::Place).
    pub woken: Vec<u64>,
}

impl Device {
    pub(crate) fn is_on(&self) -> bool {
        !self.window.is_empty()
    }

    pub(crate) fn read(&self, address: u64, into: &mut [u8]) -> Reply<()> {
        let held = self.fetched.iter().rev().find_map(|(start, bytes)| {
            bytes.get(address.checked_sub(*start)? as usize..)?.get(..into.len())
        });
        let need = Need::Bytes(address..address + into.len() as u64);
        into.copy_from_slice(held.ok_or(Stop::Need(need))?);
        Ok(())
    }

    pub(crate) fn write(&mut self, address: u64, from: &[u8]) {
        self.transfers.push(Transfer::Store(address, from.into()));
    }
}
