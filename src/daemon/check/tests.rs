use super::*;
use crate::config::Config;
use crate::daemon::machine::FakeMachine;

const PORT: &str = "/sys/bus/pci/devices/0000:3b:00.0";
const OTHER: &str = "/sys/bus/pci/devices/0000:3b:00.1";
const PAGES: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB";
const DROP_IN: &str = "/etc/systemd/system/vate.service.d/own.conf";

fn add_device(fake: &FakeMachine, path: &str, class: &str, driver: &str) {
    for (file, text) in [("class", class), ("vendor", "0x8086"), ("device", "0x1592")] {
        fake.put(&format!("{path}/{file}"), text);
    }
    bind(fake, path, driver);
}

fn bind(fake: &FakeMachine, path: &str, driver: &str) {
    fake.link(&format!("{path}/driver"), &format!("/sys/bus/pci/drivers/{driver}"));
}

fn add_to_group(fake: &FakeMachine, path: &str) {
    let address = path.rsplit('/').next().unwrap();
    fake.put(&format!("/sys/kernel/iommu_groups/7/devices/{address}"), "");
    fake.link(&format!("{path}/iommu_group"), "/sys/kernel/iommu_groups/7");
}

fn install_driver(fake: &FakeMachine, name: &str) {
    let info =
        format!(r#"PMD_INFO_STRING= {{"name": "{name}", "pci_ids": [[32902, 5522, 0, 0]]}}"#);
    fake.put(&format!("{}/librte_net_x.so", dpdk::driver_folder()), &format!("ELF\0{info}\0"));
}

fn set_pages(fake: &FakeMachine, all: u32, free: u32) {
    fake.put(&format!("{PAGES}/nr_hugepages"), &all.to_string());
    fake.put(&format!("{PAGES}/free_hugepages"), &free.to_string());
}

/// Returns a machine that lacks nothing.
fn good_machine() -> FakeMachine {
    let fake = FakeMachine::new();
    add_device(&fake, PORT, "0x020000", "vfio-pci");
    add_to_group(&fake, PORT);
    install_driver(&fake, "net_i40e");
    fake.put("/etc/dpdk/interfaces", "");
    set_pages(&fake, 512, 512);
    fake
}

fn lacks_with(fake: &FakeMachine, purpose: Purpose, more: &[&str]) -> Vec<String> {
    let settings = [&["dpdk={mode='tap',ports=['3b:00.0'],lcores=[1]}"], more].concat();
    let resolved = Config::with(&settings).unwrap().resolve();
    let subject = Subject::new(&resolved, &fake.machine, purpose);
    let mut lacks = Vec::new();
    if let Err(error) = subject.inspect_ports(&[0, 1, 2, 3], &mut lacks) {
        lacks.push(error.to_string());
    }
    lacks.extend(subject.lacks_of_files());
    lacks
}

/// Asserts that there is a lack for each of `words`, in their order, and no other. `more` are
/// further settings. Returns the lacks, one on each line.
#[track_caller]
fn expect(fake: &FakeMachine, more: &[&str], words: &[&str]) -> String {
    let lacks = lacks_with(fake, Purpose::Unit, more);
    let all_match = lacks.iter().zip(words).all(|(lack, words)| lack.contains(words));
    assert!(lacks.len() == words.len() && all_match, "{lacks:#?}");
    lacks.join("\n")
}

#[test]
fn a_bare_machine_gets_its_commands_in_an_order_that_works() {
    expect(&good_machine(), &[], &[]);
    let fake = FakeMachine::new();
    add_device(&fake, PORT, "0x020000", "ice");
    install_driver(&fake, "net_ice");
    let commands = [
        "; run: apt-get install -y dpdk",
        "; run: apt-get install -y firmware",
        "intel_iommu=on",
        "dpdk-devbind.py --bind=vfio-pci 0000:3b:00.0",
        "> /sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages",
    ];
    expect(&fake, &[], &commands);
}

#[test]
fn neither_a_disk_nor_the_way_in_is_ever_to_be_unbound() {
    let fake = good_machine();
    add_device(&fake, PORT, "0x010802", "nvme");
    assert!(!expect(&fake, &[], &["is not a NIC"]).contains("; run: "));

    add_device(&fake, PORT, "0x020000", "i40e");
    fake.put(&format!("{PORT}/net/eth0/address"), "");
    fake.put("/proc/net/ipv6_route", "fe800000 40 eth0\nff000000 08 eth0");
    expect(&fake, &[], &["--bind=vfio-pci"]);
    for (table, route) in [("route", "eth0\t00000000"), ("ipv6_route", "20010db8 40 eth0")] {
        fake.put(&format!("/proc/net/{table}"), route);
        assert!(!expect(&fake, &[], &["own traffic, on eth0"]).contains("; run: "));
        fake.put(&format!("/proc/net/{table}"), "");
    }
    fake.put("/sys/class/net/eth0/upper_bond0", "");
    assert!(!expect(&fake, &[], &["own traffic, on bond0"]).contains("; run: "));
}

#[test]
fn a_shared_iommu_group_is_freed_only_of_idle_nics() {
    let fake = good_machine();
    add_to_group(&fake, OTHER);
    add_device(&fake, OTHER, "0x060400", "pcieport");
    expect(&fake, &[], &[]);
    add_device(&fake, OTHER, "0x020000", "i40e");
    expect(&fake, &[], &["--bind=vfio-pci 0000:3b:00.1"]);
    add_device(&fake, OTHER, "0x010601", "ahci");
    assert!(!expect(&fake, &[], &["another slot"]).contains("; run: "));
}

#[test]
fn physical_addresses_are_a_lack_only_for_a_unit_that_forbids_them() {
    let fake = good_machine();
    bind(&fake, PORT, "uio_pci_generic");
    expect(&fake, &[], &["--bind=vfio-pci"]);
    assert!(lacks_with(&fake, Purpose::Running, &[]).is_empty());

    bind(&fake, PORT, "vfio-pci");
    fake.put("/sys/kernel/iommu_groups/7/name", "vfio-noiommu");
    fake.put("/sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y");
    expect(&fake, &[], &["physical-addresses.conf"]);
    fake.put(DROP_IN, include_str!("../../../conf/physical-addresses.conf"));
    expect(&fake, &[], &[]);
}

#[test]
fn what_a_running_appliance_holds_is_no_lack_but_what_another_program_holds_is() {
    let fake = good_machine();
    set_pages(&fake, 128, 10);
    fake.put("/proc/9/cmdline", "/usr/bin/vate\0run\0");
    fake.put("/proc/9/status", "RssAnon: 1 kB\nHugetlbPages:\t 241664 kB");
    fake.link("/proc/9/fd/3", "/dev/vfio/7");
    fake.put("/proc/9/comm", "vate");
    expect(&fake, &[], &[]);
    fake.put("/proc/9/comm", "dpdk-testpmd");
    expect(&fake, &[], &["held by process 9, dpdk-testpmd", "20 MiB are free; run"]);
}

#[test]
fn huge_pages_that_hold_only_chains_are_a_lack_that_says_so() {
    let fake = good_machine();
    set_pages(&fake, 80, 80);
    expect(&fake, &[], &["would be chained"]);
    expect(&fake, &["dpdk.mtu=1500"], &[]);
}

#[test]
fn a_missing_driver_is_named_with_its_package() {
    let fake = good_machine();
    fake.put(&format!("{PORT}/device"), "0x1583");
    expect(&fake, &[], &["8086:1583; run: apt-get install"]);
    expect(&fake, &["dpdk.ports=['net_memif0']"], &["for port net_memif0; run: apt-get install"]);
}

#[test]
fn cpus_must_be_the_units_near_the_ports_and_on_cores_of_their_own() {
    let fake = good_machine();
    expect(&fake, &["dpdk.lcores=[6]"], &["may use only CPUs [0, 1, 2, 3]"]);
    fake.put(DROP_IN, "[Service]\nCPUAffinity=0-3 6");
    expect(&fake, &["dpdk.lcores=[6]"], &[]);

    fake.put("/sys/devices/system/cpu/cpu3/topology/thread_siblings_list", "1,3");
    expect(&fake, &["engine.cores=[3]"], &["hyperthreads of one core"]);

    fake.put(&format!("{PORT}/numa_node"), "1");
    for file in ["cpu2", "cpu3", "cpulist"] {
        fake.put(&format!("/sys/devices/system/node/node1/{file}"), "2-3");
    }
    expect(&fake, &[], &["node1/hugepages/hugepages-2048kB/nr_hugepages", "among CPUs 2-3"]);
}

#[test]
fn the_units_sandbox_decides_where_state_and_programs_can_be() {
    let fake = good_machine();
    expect(&fake, &["state.file=/root/state"], &["cannot see /root"]);
    expect(&fake, &["state.file=state"], &["give the whole path"]);
    expect(&fake, &["state.file=/run/vate/state"], &["mkdir -p", "systemd empties"]);
    let elsewhere = ["state.file=/srv/no such/state"];
    expect(&fake, &elsewhere, &["; run: mkdir -p '/srv/no such'", "ReadWritePaths=/srv/no such"]);
    fake.put(DROP_IN, "[Service]\nReadWritePaths=/srv");
    expect(&fake, &elsewhere, &["mkdir -p"]);

    let alert = |program| format!("alert=[{{name='a',above=1,exec=['{program}']}}]");
    expect(&fake, &[&alert("/bin/sh")], &[]);
    expect(&fake, &[&alert("no-such-program")], &["on the PATH"]);
    expect(&fake, &[&alert("/etc/passwd")], &["; run: chmod +x /etc/passwd"]);
}

#[test]
fn a_bypass_needs_its_driver_a_recent_kernel_and_the_drop_in() {
    let fake = good_machine();
    let bypass = ["dpdk={ports=['none0','none1'],lcores=[1],bypass=true}"];
    let missing = ["there is none of that name"; 2];
    fake.put("/proc/sys/kernel/osrelease", "5.10.0-30-amd64");
    let drivers = ["librte-net-af-xdp"; 2];
    expect(&fake, &bypass, &[&drivers[..], &missing, &["Linux 5.11", "af-xdp.conf"]].concat());
    install_driver(&fake, "net_af_xdp");
    fake.put("/proc/sys/kernel/osrelease", "6.1.0-18-amd64");
    fake.put(DROP_IN, include_str!("../../../conf/af-xdp.conf"));
    expect(&fake, &bypass, &missing);
}
