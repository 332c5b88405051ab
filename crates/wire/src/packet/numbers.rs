//! The numbers that registries assign.

/// Link types of capture files, from tcpdump.org's list of `LINKTYPE_` values.
pub mod link_type {
    pub const NULL: u16 = 0;
    pub const ETHERNET: u16 = 1;
    pub const PPP: u16 = 9;
    pub const PPP_HDLC: u16 = 50;
    pub const PPP_ETHER: u16 = 51;
    pub const ATM_RFC1483: u16 = 100;
    pub const RAW: u16 = 101;
    pub const C_HDLC: u16 = 104;
    pub const ATM_CLIP: u16 = 106;
    pub const LOOP: u16 = 108;
    pub const LINUX_SLL: u16 = 113;
    pub const PFLOG: u16 = 117;
    pub const JUNIPER_PPPOE: u16 = 167;
    pub const JUNIPER_ETHER: u16 = 178;
    pub const JUNIPER_PPP: u16 = 179;
    pub const JUNIPER_CHDLC: u16 = 181;
    /// Juniper's other link types, whose own link headers are not read.
    pub const OTHER_JUNIPER: [u16; 13] =
        [130, 131, 132, 133, 134, 135, 136, 137, 164, 168, 180, 183, 200];
    pub const PPI: u16 = 192;
    pub const ERF: u16 = 197;
    pub const PPP_WITH_DIR: u16 = 204;
    pub const MPLS: u16 = 219;
    pub const IPV4: u16 = 228;
    pub const IPV6: u16 = 229;
    pub const NFLOG: u16 = 239;
    pub const PKTAP: u16 = 258;
    pub const LINUX_SLL2: u16 = 276;

    // Some writers store their own system's `DLT_` value, where that differs from the link type.
    pub const DLT_ATM_RFC1483: u16 = 11;
    pub const DLT_RAW: u16 = 12;
    pub const DLT_RAW_ON_OPENBSD: u16 = 14;
    pub const DLT_HDLC_ON_NETBSD: u16 = 112;
    /// Systems other than macOS keep this value for private use.
    pub const DLT_PKTAP_ON_MACOS: u16 = 149;
}

/// EtherTypes, from the IEEE's registry.
pub mod ether_type {
    /// A value up to this one is a length rather than a type, and LLC follows it (IEEE 802.3,
    /// clause 3.2.6).
    pub const LONGEST_802_3: u16 = 1500;
    pub const IPV4: u16 = 0x0800;
    pub const IPV6: u16 = 0x86DD;
    /// A customer's and a provider's VLAN tag (IEEE 802.1Q).
    pub const C_TAG: u16 = 0x8100;
    pub const S_TAG: u16 = 0x88A8;
    /// The two standard tags, and three that vendors chose for stacked tags before there was a
    /// standard.
    pub const VLAN_TAGS: [u16; 5] = [C_TAG, S_TAG, 0x9100, 0x9200, 0x9300];
    pub const MPLS_UNICAST: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const PPPOE_SESSION: u16 = 0x8864;
    /// GRE's and Geneve's names for a whole Ethernet frame, and for PPP.
    pub const BRIDGED_ETHERNET: u16 = 0x6558;
    pub const PPP: u16 = 0x880B;
    pub const ERSPAN_1_AND_2: u16 = 0x88BE;
    pub const ERSPAN_3: u16 = 0x22EB;

    // The headers that switches add.
    pub const MACSEC: u16 = 0x88E5;
    pub const PBB: u16 = 0x88E7;
    pub const FABRICPATH: u16 = 0x8903;
    pub const CISCO_METADATA: u16 = 0x8909;
    pub const VN_TAG: u16 = 0x8926;
    pub const E_TAG: u16 = 0x893F;
    pub const NSH: u16 = 0x894F;
    pub const ARISTA: u16 = 0xD28B;
}

/// IP protocol numbers, from IANA's registry.
pub mod protocol {
    /// IPv6's extension header of hop-by-hop options.
    pub const HOP_BY_HOP: u8 = 0;
    /// ICMP for IPv4.
    pub const ICMP: u8 = 1;
    /// An IPv4 packet inside another IP packet.
    pub const IPV4: u8 = 4;
    /// The Transmission Control Protocol.
    pub const TCP: u8 = 6;
    /// The User Datagram Protocol.
    pub const UDP: u8 = 17;
    /// The Datagram Congestion Control Protocol.
    pub const DCCP: u8 = 33;
    /// An IPv6 packet inside another IP packet.
    pub const IPV6: u8 = 41;
    /// IPv6's routing header.
    pub const ROUTING: u8 = 43;
    /// IPv6's fragment header.
    pub const FRAGMENT: u8 = 44;
    /// Generic Routing Encapsulation.
    pub const GRE: u8 = 47;
    /// IPsec's Encapsulating Security Payload.
    pub const ESP: u8 = 50;
    /// IPsec's Authentication Header.
    pub const AUTHENTICATION: u8 = 51;
    /// ICMP for IPv6.
    pub const ICMPV6: u8 = 58;
    /// IPv6's extension header of destination options.
    pub const DESTINATION_OPTIONS: u8 = 60;
    /// The Stream Control Transmission Protocol.
    pub const SCTP: u8 = 132;
    /// UDP-Lite, whose checksum may cover only part of a datagram.
    pub const UDP_LITE: u8 = 136;
    /// An Ethernet frame inside an IP packet, as SRv6 sends it (RFC 8986).
    pub const ETHERNET: u8 = 143;

    /// The protocols whose headers start with a source port and a destination port.
    pub const WITH_PORTS: [u8; 5] = [TCP, UDP, DCCP, SCTP, UDP_LITE];
}

/// The port of DNS, over UDP and TCP.
pub const DNS_PORT: u16 = 53;

/// UDP ports of tunnels, from IANA's registry.
pub mod port {
    pub const GTP_U: u16 = 2152;
    pub const GRE_IN_UDP: u16 = 4754;
    pub const VXLAN: u16 = 4789;
    pub const VXLAN_GPE: u16 = 4790;
    pub const GENEVE: u16 = 6081;
    pub const MPLS_IN_UDP: u16 = 6635;
    /// IANA has not assigned this port, but MikroTik and others use it.
    pub const TZSP: u16 = 37008;
    /// Linux took this port before IANA assigned one, and still does by default.
    pub const VXLAN_ON_LINUX: u16 = 8472;
}
