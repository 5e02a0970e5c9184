//! Local sockets: connected pairs, and lone ones that find nobody to connect to.

use super::Files;
use super::inode::{Body, InodeId};
use super::pipes::{Queue, READABLE, WRITABLE};
use super::table::DescriptionId;
use super::transfer::{Buffers, Payload, or_partial};
use super::waiting::{ANY_EVENT, Awaited};
use crate::abi::{field, number, span};
use crate::call::{Reply, fail, refuse, require};
use crate::kernel::Kernel;
use linux_raw_sys::errno::{
    EAGAIN, ECONNREFUSED, ECONNRESET, EFAULT, EINVAL, EISCONN, EMSGSIZE, ENOENT, ENOTCONN,
    ENOTSOCK, EPIPE, EPROTONOSUPPORT,
};
use linux_raw_sys::general::{
    AT_FDCWD, O_CLOEXEC, O_NONBLOCK, O_RDWR, POLLERR, POLLHUP, POLLRDHUP, S_IFSOCK, SIGPIPE,
};
use linux_raw_sys::net::{
    AF_UNIX, MSG_CMSG_CLOEXEC, MSG_DONTWAIT, MSG_EOR, MSG_MORE, MSG_NOSIGNAL, MSG_PEEK, MSG_TRUNC,
    MSG_WAITALL, SHUT_RD, SHUT_RDWR, SHUT_WR, SO_DOMAIN, SO_ERROR, SO_RCVBUF, SO_SNDBUF, SO_TYPE,
    SOCK_SEQPACKET, SOCK_STREAM, SOL_SOCKET, msghdr, sockaddr_un,
};

/// Linux's default for how much a socket may have sent that has not been read.
const BUFFER_BYTES: u64 = 212_992;

/// About what Linux charges for each part besides its bytes.
const PART_BYTES: u64 = 768;

/// The most that a stream sends as one part.
const PART_BYTES_MAX: u64 = 32 << 10;

/// The bits of a socket's type that are no flags.
const TYPE_MASK: u32 = 0xf;

const SEND_FLAGS: u32 = MSG_DONTWAIT | MSG_NOSIGNAL | MSG_EOR | MSG_MORE;
const RECEIVE_FLAGS: u32 =
    MSG_DONTWAIT | MSG_NOSIGNAL | MSG_PEEK | MSG_TRUNC | MSG_WAITALL | MSG_CMSG_CLOEXEC;

#[derive(Clone, Default)]
pub(super) struct Socket {
    /// What has been sent to it.
    pub queue: Queue,
    /// The other end, while that is open.
    pub peer: Option<InodeId>,
    was_connected: bool,
    keeps_packets: bool,
    has_shut_input: bool,
    has_shut_output: bool,
    /// Whether the other end was closed before it had read all, and no call has said so yet.
    was_reset: bool,
}

impl Socket {
    fn charged_bytes(&self) -> u64 {
        self.queue.bytes() as u64 + self.queue.parts.len() as u64 * PART_BYTES
    }
}

impl Files {
    fn socket(&self, inode: InodeId) -> &Socket {
        let Body::Socket(socket) = &self.inode(inode).body else { unreachable!("it is a socket") };
        socket
    }

    fn socket_mut(&mut self, inode: InodeId) -> &mut Socket {
        let Body::Socket(socket) = &mut self.inode_mut(inode).body else {
            unreachable!("it is a socket")
        };
        socket
    }
}

/// A socket that is not connected, and the flags of its description.
fn new_socket(call: &str, family: u32, kind: u32, protocol: u32) -> Reply<(Socket, u32)> {
    let (kind, flags) = (kind & TYPE_MASK, kind & !TYPE_MASK);
    require(flags & !(O_CLOEXEC | O_NONBLOCK) == 0, EINVAL)?;
    if family != AF_UNIX || !matches!(kind, SOCK_STREAM | SOCK_SEQPACKET) {
        return refuse(format!("makes `{call}` with family {family} and type {kind}"));
    }
    require(matches!(protocol, 0 | AF_UNIX), EPROTONOSUPPORT)?;
    Ok((Socket { keeps_packets: kind == SOCK_SEQPACKET, ..Socket::default() }, O_RDWR | flags))
}

impl Kernel {
    pub(super) fn socket(&mut self, family: u32, kind: u32, protocol: u32) -> Reply {
        let ((socket, flags), number) =
            (new_socket("socket", family, kind, protocol)?, self.free_descriptor(0)?);
        let inode = self.add_nameless(S_IFSOCK | 0o777, Body::Socket(socket), "socket");
        Ok(self.install_inode(number, inode, flags))
    }

    pub(super) fn socketpair(
        &mut self,
        family: u32,
        kind: u32,
        protocol: u32,
        address: u64,
    ) -> Reply {
        let (socket, flags) = new_socket("socketpair", family, kind, protocol)?;
        let (numbers, body) =
            (self.announce_pair(address)?, Body::Socket(Socket { was_connected: true, ..socket }));
        let inodes = numbers.map(|_| self.add_nameless(S_IFSOCK | 0o777, body.clone(), "socket"));
        for end in 0..2 {
            self.files.socket_mut(inodes[end]).peer = Some(inodes[1 - end]);
            self.install_inode(numbers[end], inodes[end], flags);
        }
        Ok(0)
    }

    fn socket_description(&self, number: u64) -> Reply<DescriptionId> {
        let id = self.held_description(number)?;
        require(matches!(self.files.behind(id).body, Body::Socket(_)), ENOTSOCK).map(|()| id)
    }

    /// Nothing listens in the simulation, and the host's sockets are not looked for.
    pub(super) fn connect(&mut self, descriptor: u64, address: u64, length: u32) -> Reply {
        let inode = self.files.description(self.socket_description(descriptor)?).inode;
        let path_start = span!(sockaddr_un, sun_path).start;
        require((path_start + 1..=size_of::<sockaddr_un>()).contains(&(length as usize)), EINVAL)?;
        let bytes = self.read(address, length as usize)?;
        require(number(&bytes[..path_start]) == AF_UNIX.into(), EINVAL)?;
        require(!self.files.socket(inode).was_connected, EISCONN)?;
        let path = bytes[path_start..].split(|&it| it == 0).next().unwrap_or_default();
        require(path.is_empty() || self.find_path(AT_FDCWD, path, true)?.inode.is_some(), ENOENT)?;
        fail(ECONNREFUSED)
    }

    /// `getsockname` and `getpeername`. No socket has a name, so an address is only a family.
    pub(super) fn socket_address(
        &mut self,
        number: u64,
        of_peer: bool,
        address: u64,
        length_address: u64,
    ) -> Reply {
        let inode = self.files.description(self.socket_description(number)?).inode;
        require(!of_peer || self.files.socket(inode).was_connected, ENOTCONN)?;
        let (family, room) = ((AF_UNIX as u16).to_le_bytes(), self.read_room(length_address)?);
        self.write(address, &family[..room.min(family.len())])?;
        self.write(length_address, &(family.len() as u32).to_le_bytes()).map(|()| 0)
    }

    pub(super) fn getsockopt(
        &mut self,
        number: u64,
        level: u32,
        option: u32,
        address: u64,
        length_address: u64,
    ) -> Reply {
        let inode = self.files.description(self.socket_description(number)?).inode;
        let length = self.read_room(length_address)?.min(size_of::<u32>());
        let socket = self.files.socket(inode);
        let value = match (level, option) {
            (SOL_SOCKET, SO_DOMAIN) => AF_UNIX,
            (SOL_SOCKET, SO_TYPE) if socket.keeps_packets => SOCK_SEQPACKET,
            (SOL_SOCKET, SO_TYPE) => SOCK_STREAM,
            (SOL_SOCKET, SO_ERROR) if socket.was_reset => ECONNRESET,
            (SOL_SOCKET, SO_ERROR) => 0,
            (SOL_SOCKET, SO_SNDBUF | SO_RCVBUF) => BUFFER_BYTES as u32,
            _ => {
                return refuse(format!(
                    "makes `getsockopt` with level {level} and option {option}"
                ));
            }
        };
        self.write(address, &value.to_le_bytes()[..length])?;
        self.write(length_address, &(length as u32).to_le_bytes())?;
        if option == SO_ERROR {
            self.has_changed |= std::mem::take(&mut self.files.socket_mut(inode).was_reset);
        }
        Ok(0)
    }

    /// The `socklen_t` that says how much room there is for a result.
    fn read_room(&mut self, address: u64) -> Reply<usize> {
        let room = self.read_number(address, size_of::<i32>())? as i32;
        require(room >= 0, EINVAL).map(|()| room as usize)
    }

    pub(super) fn shutdown(&mut self, number: u64, how: u32) -> Reply {
        let inode = self.files.description(self.socket_description(number)?).inode;
        require(how <= SHUT_RDWR, EINVAL)?;
        self.shut_socket(inode, how != SHUT_WR, how != SHUT_RD);
        if let Some(peer) = self.files.socket(inode).peer {
            self.shut_socket(peer, how != SHUT_RD, how != SHUT_WR);
        }
        Ok(0)
    }

    fn shut_socket(&mut self, inode: InodeId, input: bool, output: bool) {
        let socket = self.files.socket_mut(inode);
        socket.has_shut_input |= input;
        socket.has_shut_output |= output;
        self.announce_change(inode, ANY_EVENT);
    }

    /// Tells the other end of a socket that this one is gone.
    pub(super) fn close_socket(&mut self, inode: InodeId) {
        let socket = self.files.socket(inode);
        let (Some(peer), has_unread) = (socket.peer, !socket.queue.parts.is_empty()) else {
            return;
        };
        let other = self.files.socket_mut(peer);
        (other.peer, other.was_reset) = (None, has_unread);
        self.shut_socket(peer, true, true);
    }

    pub(super) fn socket_readiness(&self, socket: &Socket) -> u32 {
        let when = |holds: bool, events| if holds { events } else { 0 };
        let sent = socket.peer.map_or(0, |it| self.files.socket(it).charged_bytes());
        when(!socket.queue.parts.is_empty(), READABLE)
            | when(socket.has_shut_input, READABLE | POLLRDHUP)
            | when(sent <= BUFFER_BYTES / 4, WRITABLE)
            | when(
                !socket.was_connected || (socket.has_shut_input && socket.has_shut_output),
                POLLHUP,
            )
            | when(socket.was_reset, POLLERR)
    }

    pub(super) fn send_bytes(&mut self, id: DescriptionId, payload: &Payload, flags: u32) -> Reply {
        if flags & !SEND_FLAGS != 0 {
            return refuse(format!("sends to a socket with flags {flags:#x}"));
        }
        let reply = self.send_parts(id, payload, flags);
        or_partial(reply, self.thread().progress.done)
    }

    fn send_parts(&mut self, id: DescriptionId, payload: &Payload, flags: u32) -> Reply {
        let (inode, length) = (self.files.description(id).inode, payload.length());
        let socket = self.files.socket(inode);
        let keeps_packets = socket.keeps_packets;
        require(socket.was_connected, ENOTCONN)?;
        require(!keeps_packets || length < BUFFER_BYTES, EMSGSIZE)?;
        let Some(peer) = socket.peer.filter(|_| !socket.has_shut_output) else {
            if keeps_packets && std::mem::take(&mut self.files.socket_mut(inode).was_reset) {
                return fail(ECONNRESET);
            } else if !keeps_packets
                && flags & MSG_NOSIGNAL == 0
                && self.thread().progress.done == 0
            {
                self.raise(SIGPIPE);
            }
            return fail(EPIPE);
        };
        while keeps_packets || self.thread().progress.done < length {
            if self.files.socket(peer).charged_bytes() >= BUFFER_BYTES {
                require(self.files.description(id).blocks() && flags & MSG_DONTWAIT == 0, EAGAIN)?;
                return self.await_file(id, Awaited::Room);
            }
            let most = if keeps_packets { length } else { PART_BYTES_MAX };
            let bytes = self.fetch_payload(payload, self.thread().progress.done, most)?;
            require(
                if keeps_packets { bytes.len() as u64 == length } else { !bytes.is_empty() },
                EFAULT,
            )?;
            self.thread_mut().progress.done += bytes.len() as u64;
            self.files.socket_mut(peer).queue.parts.push_back(bytes);
            self.announce_change(peer, READABLE);
            if keeps_packets {
                break;
            }
        }
        Ok(length)
    }

    /// Gives the call's result, and whether a packet has been cut short.
    pub(super) fn receive_bytes(
        &mut self,
        id: DescriptionId,
        buffers: &Buffers,
        flags: u32,
    ) -> Reply<(u64, bool)> {
        if flags & !RECEIVE_FLAGS != 0 || flags & (MSG_PEEK | MSG_WAITALL) == MSG_PEEK | MSG_WAITALL
        {
            return refuse(format!("receives from a socket with flags {flags:#x}"));
        }
        let inode = self.files.description(id).inode;
        let socket = self.files.socket(inode);
        require(socket.was_connected, if socket.keeps_packets { ENOTCONN } else { EINVAL })?;
        if !socket.keeps_packets {
            let reply = self.receive_stream(id, buffers, flags);
            return Ok((or_partial(reply, self.thread().progress.done)?, false));
        }
        let Some(packet) = socket.queue.parts.front().filter(|_| !socket.was_reset).cloned() else {
            return Ok((self.await_sender(id, flags)?, false));
        };
        let (count, length) = (self.scatter(buffers, 0, &packet)?, packet.len() as u64);
        if flags & MSG_PEEK == 0 {
            self.files.socket_mut(inode).queue.parts.pop_front();
            self.announce_room(inode);
        }
        Ok((if flags & MSG_TRUNC != 0 { length } else { count }, count < length))
    }

    fn receive_stream(&mut self, id: DescriptionId, buffers: &Buffers, flags: u32) -> Reply {
        let (inode, mut done) = (self.files.description(id).inode, self.thread().progress.done);
        let queue = &self.files.socket(inode).queue;
        if !queue.parts.is_empty() {
            let bytes = queue.peek(buffers.length() - done);
            let count = self.scatter(buffers, done, &bytes)?;
            if flags & MSG_PEEK == 0 {
                self.files.socket_mut(inode).queue.consume(count);
                self.announce_room(inode);
            }
            done += count;
            self.thread_mut().progress.done = done;
            if flags & MSG_WAITALL == 0 || done == buffers.length() || count < bytes.len() as u64 {
                return Ok(done);
            }
        }
        self.await_sender(id, flags).map(|_| done)
    }

    /// Ends an attempt that has found nothing to read. It returns `Ok` if nothing more can come.
    fn await_sender(&mut self, id: DescriptionId, flags: u32) -> Reply {
        let socket = self.files.socket_mut(self.files.description(id).inode);
        require(!std::mem::take(&mut socket.was_reset), ECONNRESET)?;
        if socket.has_shut_input {
            return Ok(0);
        }
        require(self.files.description(id).blocks() && flags & MSG_DONTWAIT == 0, EAGAIN)?;
        self.await_file(id, Awaited::Input)
    }

    fn announce_room(&mut self, reader: InodeId) {
        if let Some(peer) = self.files.socket(reader).peer {
            self.announce_change(peer, WRITABLE);
        }
    }

    pub(super) fn sendto(
        &mut self,
        number: u64,
        buffers: Buffers,
        flags: u32,
        receiver: u64,
    ) -> Reply {
        let id = self.socket_description(number)?;
        if receiver != 0 {
            return refuse("sends to a socket with an address");
        }
        self.send_bytes(id, &Payload::Memory(buffers), flags)
    }

    pub(super) fn sendmsg(&mut self, number: u64, address: u64, flags: u32) -> Reply {
        let header = self.read_struct::<msghdr>(address)?;
        if field!(header, msghdr, msg_controllen) != 0 {
            return refuse("makes `sendmsg` with ancillary data");
        }
        let buffers =
            self.read_buffers(field!(header, msghdr, msg_iov), field!(header, msghdr, msg_iovlen))?;
        self.sendto(number, buffers, flags, field!(header, msghdr, msg_name))
    }

    /// The ends of a pair have no addresses, so the sender's has no bytes.
    pub(super) fn recvfrom(
        &mut self,
        number: u64,
        buffers: &Buffers,
        flags: u32,
        length_address: u64,
    ) -> Reply {
        let (count, _) = self.receive_bytes(self.socket_description(number)?, buffers, flags)?;
        self.write_optional(length_address, &0u32.to_le_bytes())?;
        Ok(count)
    }

    pub(super) fn recvmsg(&mut self, number: u64, address: u64, flags: u32) -> Reply {
        let (id, header) = (self.socket_description(number)?, self.read_struct::<msghdr>(address)?);
        let buffers =
            self.read_buffers(field!(header, msghdr, msg_iov), field!(header, msghdr, msg_iovlen))?;
        let (count, is_cut) = self.receive_bytes(id, &buffers, flags)?;
        let flags = flags & MSG_CMSG_CLOEXEC | if is_cut { MSG_TRUNC } else { 0 };
        if field!(header, msghdr, msg_name) != 0 {
            self.write(address + span!(msghdr, msg_namelen).start as u64, &0u32.to_le_bytes())?;
        }
        self.write(address + span!(msghdr, msg_controllen).start as u64, &0usize.to_le_bytes())?;
        self.write(address + span!(msghdr, msg_flags).start as u64, &flags.to_le_bytes())?;
        Ok(count)
    }
}
