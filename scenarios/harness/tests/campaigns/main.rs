//! Campaigns on subjects as small as a newcomer's.

mod limits;
mod omissions;
mod subjects;
mod workloads;
