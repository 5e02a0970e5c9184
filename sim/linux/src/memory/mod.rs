//! Memory: frames, address spaces, and the calls that change them.

mod calls;
mod device;
mod frames;
mod space;
mod translation;
mod user;

pub use device::{Device, Need, Transfer};
pub(crate) use frames::{Frame, Pages};
pub use frames::{Frames, GRANULE_BYTES};
pub(crate) use space::{ADDRESS_END, Backing, Mapping, Protection, Space};
pub use space::{CodeMapping, Guard, SpaceId};
pub use translation::{Page, PageFault, Place, Translation};

pub(crate) const PAGE: u64 = crashbed_x86::PAGE_BYTES;
