use super::*;

fn parsed(text: &str) -> Result<Match, String> {
    Match::try_from(text.parse::<Value>().unwrap())
}

#[test]
fn however_a_match_is_written_it_has_one_text_which_is_part_of_a_format() {
    let spellings = [
        r#"["replies", { protocol = "udp", source_port = [53, 123, "1024-2047"] }, { flags = "syn,ack", fragment = false, length = 40 }]"#,
        r#"[{ length = "40", flags = ["ACK, SYN"], fragment = false }, " Replies", "replies", { source_port = ["1500-2047", 123, "1024 - 1499", 53], protocol = 17 }]"#,
    ];
    for spelling in spellings {
        let matching = parsed(spelling).unwrap();
        assert_eq!(
            matching.to_string(),
            "replies or flags 18 and fragment 0 and length 40 or protocol 17 and source_port 53,123,1024-2047"
        );
        assert_eq!(Match::try_from(Value::from(matching.clone())), Ok(matching));
    }
}

#[test]
fn a_match_that_cannot_be_meant_says_why() {
    for (text, why) in [
        ("'syn'", "\"requests\", \"replies\", a table"),
        ("[]", "from 1 to 64 entries"),
        ("{}", "an empty table"),
        ("{ port = 53 }", "its keys are protocol, source_port"),
        ("{ protocol = 256 }", "a number up to 255"),
        ("{ source_port = '90-80' }", "its source_port must be"),
        ("{ length = -1 }", "its length must be"),
        ("{ flags = 'psh' }", "some of syn, ack, rst and fin"),
        ("{ flags = 'syn', protocol = 'udp' }", "only TCP"),
        ("{ source_port = 1, protocol = 'icmp' }", "its protocol has none"),
        ("{ fragment = 'yes' }", "true or false"),
    ] {
        let error = parsed(text).unwrap_err();
        assert!(error.contains(why), "{text}: {error}");
    }
}

#[test]
fn the_manual_names_every_port_of_a_service() {
    let manual = include_str!("../../../../docs/counting.md");
    assert!(HIGH_SERVICE_PORTS.iter().all(|port| manual.contains(&format!("{port} ("))));
}

#[test]
fn one_packet_at_a_time_is_matched_as_a_filter_matches_many() {
    let mut rng = fastrand::Rng::with_seed(1);
    let packets: [Transport; 4096] = std::array::from_fn(|_| Transport {
        ports: [[53, 1900, 5000][rng.usize(..3)], rng.u16(79..82)],
        length: rng.u16(39..43),
        protocol: [6, 17][rng.usize(..2)],
        marks: rng.u8(..),
    });
    let mut columns = Columns::default();
    let words = packets.map(bytemuck::cast::<_, [u32; 2]>);
    columns.fill(&[words.map(|[ports, _]| ports), words.map(|[_, rest]| rest)]);
    let selected =
        |text: &str| Filter::new(&parsed(text).unwrap()).select(&columns).map(|all| all != 0);
    assert_eq!(selected("'requests'"), packets.map(is_request));
    for text in [
        "{ protocol = 'udp', source_port = 53, length = '40-41' }",
        "{ flags = ['syn', 'none'], destination_port = 80 }",
        "{ source_port = [53, 5000], length = [39, 42] }",
        "{ flags = 'syn,ack' }",
        "{ fragment = true }",
        "{ fragment = false, protocol = 6 }",
    ] {
        let fields = Fields::try_from(text.parse::<Value>().unwrap()).unwrap();
        assert!(selected(text).contains(&true));
        assert_eq!(selected(text), packets.map(|packet| fields.holds(packet)), "{text}");
        assert_eq!(
            selected(text),
            packets.map(|packet| Pattern::new(&fields).holds(packet, || &fields)),
            "{text}"
        );
    }
}
