//! The kernel's interface under a port of the af_packet or the af_xdp driver.

use std::ffi::{CString, c_int};
use std::fs;

use dpdk_sys as sys;

use crate::{Error, Link, Losses, open_descriptors};

/// A setting of an interface that is either on or off.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Setting {
    /// The interface is up, as after `ip link set up`.
    Enabled = sys::shim_setting_SHIM_ENABLED,
    /// Frames for any address are received.
    Promiscuous = sys::shim_setting_SHIM_PROMISCUOUS,
    /// The kernel merges received frames.
    Gro = sys::shim_setting_SHIM_GRO,
    /// The NIC merges received frames.
    Lro = sys::shim_setting_SHIM_LRO,
    /// The NIC takes the outer VLAN tag off a received frame.
    VlanStripping = sys::shim_setting_SHIM_VLAN_STRIPPING,
}

/// How many queues an interface has, as `ethtool -l` shows them. Both are 0 if its driver does not tell.
#[derive(Clone, Copy)]
pub struct Queues {
    /// Those that receive and send.
    pub combined: u16,
    /// Those that only receive.
    pub receiving_only: u16,
}

/// An interface of this network namespace. Dropping it undoes what [`Self::set`] has changed.
pub struct Interface {
    name: String,
    c_name: CString,
    /// The values to put back on drop, in order.
    original: Vec<(Setting, bool)>,
    /// The kernel's number for the interface that the port was started on.
    index: u32,
    /// The driver's packet sockets on this interface.
    sockets: Vec<c_int>,
    /// Frames for which those sockets have had no room.
    drops: u64,
    /// The kernel's counts of missed and of refused frames when they were last read. They go back
    /// further than the port's start.
    last_counts: [u64; 2],
    /// The losses since the port's start.
    losses: Losses,
}

impl Interface {
    /// Finds the interface called `name`. Fails if there is none, or if its frames have no Ethernet
    /// header.
    pub fn find(name: &str) -> Result<Self, Error> {
        let refuse = |cause| Error::new(format!("use the interface {name}"), cause);
        let c_name = CString::new(name).map_err(|_| refuse("its name contains a NUL"))?;
        // SAFETY: the name is a C string.
        match unsafe { sys::shim_interface_is_ethernet(c_name.as_ptr()) } {
            ..0 => Err(refuse("there is none of that name; `ip link` lists them")),
            0 => Err(refuse("it is not Ethernet; capture it with tcpdump, for `vate replay -`")),
            1.. => Ok(Self {
                name: name.into(),
                c_name,
                original: Vec::new(),
                index: 0,
                sockets: Vec::new(),
                drops: 0,
                last_counts: [0; 2],
                losses: Losses::default(),
            }),
        }
    }

    /// Returns whether `setting` is on. A setting that the interface lacks counts as off.
    pub fn is(&self, setting: Setting) -> bool {
        // SAFETY: the name is a C string, and the setting is one of the shim's.
        unsafe { sys::shim_interface_get(self.c_name.as_ptr(), setting as u32) > 0 }
    }

    /// Notes a setting's present value, to be restored on drop. Call this before the driver changes
    /// the setting.
    pub fn remember(&mut self, setting: Setting) {
        if self.original.iter().all(|(known, _)| *known != setting) {
            self.original.push((setting, self.is(setting)));
        }
    }

    /// Changes a setting until this is dropped.
    pub fn set(&mut self, setting: Setting, on: bool) -> Result<(), Error> {
        self.remember(setting);
        self.set_for_good(setting, on)
    }

    /// Changes a setting, and does not undo that.
    pub fn set_for_good(&self, setting: Setting, on: bool) -> Result<(), Error> {
        // SAFETY: the name is a C string, and the setting is one of the shim's.
        match unsafe { sys::shim_interface_set(self.c_name.as_ptr(), setting as u32, on) } {
            0 => Ok(()),
            code => Err(Error::from_code(format!("change the interface {}", self.name), code)),
        }
    }

    /// Returns whether `descriptor` is a packet socket on this interface.
    fn has_socket(&self, descriptor: c_int) -> bool {
        // SAFETY: the name is a C string, and the call only reads whatever the descriptor is.
        unsafe { sys::shim_socket_is_on(descriptor, self.c_name.as_ptr()) }
    }

    /// Returns whether the interface was deleted and made again. The port's sockets are not on the new
    /// one.
    pub fn is_replaced(&self) -> bool {
        ![0, self.index].contains(&self.present_index())
    }

    /// Returns the number of the interface that has this name now, or 0 if none has.
    fn present_index(&self) -> u32 {
        // SAFETY: the name is a C string.
        unsafe { sys::shim_interface_index(self.c_name.as_ptr()) }
    }

    /// Returns how many queues it has now.
    pub fn queues(&self) -> Queues {
        let (mut combined, mut receiving_only) = (0, 0);
        // SAFETY: the name is a C string, and the pointers are valid for the call.
        unsafe {
            sys::shim_interface_queues(self.c_name.as_ptr(), &mut combined, &mut receiving_only)
        };
        Queues { combined: combined as u16, receiving_only: receiving_only as u16 }
    }

    /// Forgets the settings of the interface that was deleted, which are not the new one's.
    pub fn forget_settings(&mut self) {
        self.original.clear();
    }

    /// Returns the state of the link. It is down while the interface [`Self::is_replaced`].
    pub fn link(&self) -> Link {
        // SAFETY: the name is a C string.
        let has_link = unsafe { sys::shim_interface_has_link(self.c_name.as_ptr()) > 0 };
        let is_up = has_link && !self.is_replaced();
        Link { is_up, megabits: self.read("speed").filter(|_| is_up) }
    }

    /// Finds the driver's sockets, and counts losses from now on. Call this once the port has
    /// started.
    pub fn begin_counting(&mut self) {
        self.index = self.present_index();
        self.sockets =
            open_descriptors().filter(|&descriptor| self.has_socket(descriptor)).collect();
        let so_far = self.losses;
        self.losses();
        self.losses = so_far;
    }

    /// Returns the frames that the NIC and the kernel have lost before the driver saw them.
    pub fn losses(&mut self) -> Losses {
        for &socket in &self.sockets {
            // SAFETY: the call only reads a counter, and does nothing to any other descriptor.
            self.drops += u64::from(unsafe { sys::shim_socket_drops(socket) });
        }
        let count = |name| self.read(&format!("statistics/{name}")).unwrap_or(0);
        let missed = self.drops + count("rx_missed_errors");
        let now = [missed, count("rx_errors")];
        // A count falls when the interface is deleted.
        let [missed, refused] = [0, 1].map(|kind| now[kind].saturating_sub(self.last_counts[kind]));
        self.last_counts = now;
        self.losses.missed += missed;
        self.losses.refused += refused;
        self.losses
    }

    /// Parses one of the interface's files in sysfs. Returns `None` if it cannot be read or parsed.
    fn read<T: std::str::FromStr>(&self, file: &str) -> Option<T> {
        let text = fs::read_to_string(format!("/sys/class/net/{}/{file}", self.name)).ok()?;
        text.trim().parse().ok()
    }
}

impl Drop for Interface {
    fn drop(&mut self) {
        for (setting, on) in self.original.clone() {
            let _ = self.set(setting, on);
        }
    }
}
