use proptest::prelude::*;

use super::load::parse;
use super::*;
use crate::engine::EngineKind;
use crate::source::ports::Mode;

fn refusal(text: &str) -> String {
    parse("box.toml", text, &[]).unwrap_err().to_string()
}

#[test]
fn a_bad_value_is_refused_with_file_line_and_way_out() {
    for (text, expected) in [
        ("\n[window]\nslices = 0", "box.toml:3: window.slices is 0; it must be from 1 to 32767"),
        (
            "[report]\nmin = -1",
            "box.toml:2: report.min is -1; it must be a whole number, 0 or more",
        ),
        ("[window]\nslice = 1", "box.toml:2: window.slice is 1; it must be a time with its unit"),
        (
            "[dpdk]\nmode = 'x'",
            r#"box.toml:2: dpdk.mode is "x"; it must be one of "inline", "tap""#,
        ),
        ("[network]\ninside = [\n'::/0',\n'10/8']", r#"box.toml:4: network.inside.1 is "10/8""#),
        ("[network]\ninside = ['10.0.0.0/33']", "its length must be from 0 to 32"),
        ("[network]\ninside = '10.0.0.0/8'", "it must be a list"),
        ("[measure]\nname = 'a'", "box.toml:1: measure is a table; it must be written [[measure]]"),
        ("[[measure]]\n[[measure]]\nname = 'peers'", r#"box.toml:3: measure.1.name is "peers""#),
        ("[report]\nwindows = [301]", "box.toml:2: report.windows has 301; each must be from 1"),
        ("[dpdk]\nports = ['net_null0']", "box.toml:2: dpdk.ports has an odd number of ports"),
        ("[dpdk]\nports = ['3b:00', 'eth1']", "it must be a PCI address"),
        ("\n\n[window", "box.toml:3: this is not valid TOML"),
    ] {
        assert!(refusal(text).contains(expected), "{}", refusal(text));
    }
}

#[test]
fn a_near_miss_gets_a_suggestion() {
    for (text, expected) in [
        (
            "[sketch]\npoolbits = 2",
            "box.toml:2: sketch.poolbits is not a key; did you mean sketch.pool_bits?",
        ),
        ("[Network]", "box.toml:1: Network is not a key; did you mean network?"),
        ("[window]\nmin = 2", "box.toml:2: window.min is not a key; did you mean report.min?"),
        (
            "[window]\nzzz = 2",
            "box.toml:2: window.zzz is not a key; the keys here are slice, slices",
        ),
    ] {
        assert_eq!(refusal(text), expected);
    }
}

#[test]
fn the_command_line_wins_and_is_named_when_wrong() {
    let set = |text| parse("box.toml", "[window]\nslices = 9", &[Override::set(text).unwrap()]);
    assert_eq!(set("window.slices=7").unwrap().window.slices, 7);
    assert_eq!(set("engine.kind=cpu").unwrap().engine.kind, EngineKind::Cpu);
    assert_eq!(set("measure.0.count=flows").unwrap().measures[0].name, "flows");
    assert!(set("window.slices=0").unwrap_err().0.starts_with("--set: window.slices is 0"));
}

#[test]
fn values_are_read_as_people_write_them() {
    let text =
        "[network]\ninside = ['192.0.2.7', '10.1.2.3/8', '2001:DB8::1']\n[dpdk]\nmode = 'TAP'";
    let config = parse("box.toml", text, &[]).unwrap();
    let inside: Vec<String> = config.network.inside.into_iter().map(String::from).collect();
    assert_eq!(inside, ["192.0.2.7/32", "10.0.0.0/8", "2001:db8::1/128"]);
    assert_eq!(config.dpdk.mode, Mode::Tap);
}

#[test]
fn marks_line_ends_and_utf16_decode_to_the_same_text() {
    let saved = "\u{feff}# é\r\n[window]\r\n";
    let units =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let files: [Vec<u8>; 4] = [
        saved.into(),
        units(saved, u16::to_le_bytes),
        units(saved, u16::to_be_bytes),
        units(&saved[3..], u16::to_le_bytes),
    ];
    for bytes in files {
        assert_eq!(text::decode(&bytes).unwrap(), "# é\n[window]\n");
    }
    assert!(text::decode(b"\n# \xE9").unwrap_err().starts_with("line 2"));
}

#[test]
fn the_effective_configuration_reads_back_the_same() {
    let config = Config::with(&["sketch.seed=7", "measure.0.host_prefix.v4=24"]).unwrap();
    assert_eq!(parse("", &toml::to_string(&config).unwrap(), &[]).unwrap(), config);
}

#[test]
fn settings_that_cost_accuracy_are_named() {
    let advice = |settings| Config::with(settings).unwrap().advice().join("\n");
    assert!(advice(&[]).contains("network.inside"));
    assert!(advice(&["window.slices=9000"]).contains("few bits for tags"));
    assert_eq!(advice(&["network.inside=['10.0.0.0/8']"]), "");
}

#[test]
fn settings_that_can_have_no_effect_are_named() {
    let advice = |settings: &[&str]| Config::with(settings).unwrap().advice().join("\n");
    assert!(advice(&["measure=[{hosts='outside'}]"]).contains("counts nothing"));
    let alert = |prefix| {
        let alert = format!("alert=[{{name='a',above={{'{prefix}'=5}}}}]");
        advice(&["network.inside=['10.1.0.0/16']", &alert])
    };
    assert!(alert("192.0.2.0/24").contains("can never start"));
    assert_eq!([alert("10.0.0.0/8"), alert("10.1.2.0/24")], ["", ""]);
}

proptest! {
    #![proptest_config(properties::seeded(2000))]

    #[test]
    fn a_damaged_file_is_read_or_refused_by_name(
        bytes in properties::damaged(vec![include_bytes!("../../conf/inline-40g.toml").to_vec()]),
    ) {
        if let Ok(Err(error)) = text::decode(&bytes).map(|text| parse("box.toml", &text, &[])) {
            prop_assert!(error.0.starts_with("box.toml"), "{error}");
        }
    }
}
