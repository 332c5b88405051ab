//! The Prometheus metrics, read afresh at each scrape.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use wire::packet::Skip;

use super::Status;
use super::status::{Period, SHOWN};
use crate::gate::Verdict;
use crate::report::{Row, largest};
use crate::stats::{EdgeCounters, ExporterTotals, Occurrence, PortTotals, Stage};
use crate::support::amount::Unit;

type Labels = Vec<(&'static str, String)>;

pub fn text(status: Arc<Status>) -> String {
    let mut registry = Registry::with_prefix("vate");
    let mut text = String::new();
    registry.register_collector(Box::new(Metrics(status)));
    text::encode_registry(&mut text, &registry).expect("a string takes any text");
    text
}

struct Metrics(Arc<Status>);

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metrics")
    }
}

struct Writer<'a>(DescriptorEncoder<'a>);

impl Writer<'_> {
    /// Writes one metric with all its series.
    ///
    /// A counter is named in full and written like a gauge. That gives Prometheus's own text
    /// format, where the library's would be OpenMetrics, which `promtool` does not read.
    fn family(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, f64)>,
    ) -> fmt::Result {
        let name = if matches!(kind, Counter) { format!("{name}_total") } else { name.into() };
        let mut family = self.0.encode_descriptor(&name, help, None, kind)?;
        series.into_iter().try_for_each(|(labels, value)| match labels.is_empty() {
            true => family.encode_gauge(&value),
            false => family.encode_family(&labels)?.encode_gauge(&value),
        })
    }

    /// Writes a metric that has one value and no labels.
    fn one(&mut self, kind: MetricType, name: &str, help: &str, value: f64) -> fmt::Result {
        self.family(kind, name, help, [(Vec::new(), value)])
    }
}

impl Collector for Metrics {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut writer = Writer(encoder);
        self.packets(&mut writer)?;
        self.links(&mut writer)?;
        self.edges(&mut writer)?;
        self.exporters(&mut writer)?;
        self.report(&mut writer)?;
        self.latencies(&mut writer)
    }
}

impl Metrics {
    fn packets(&self, writer: &mut Writer) -> fmt::Result {
        let stats = &self.0.stats;
        let totals = self.0.stats.totals();
        let engine =
            stats.health.engine().kind().map(|engine| (vec![("kind", engine.into())], 1.0));
        writer.family(
            Gauge,
            "engine",
            "The engine at work; absent if it has stalled or failed",
            engine,
        )?;
        let is_up = stats.health.engine().kind().is_some();
        writer.one(Gauge, "engine_up", "1 if an engine is at work", is_up.into())?;
        let stopped = stats.health.lcores().iter().filter(|(_, polls)| !polls).count();
        writer.one(Gauge, "lcores_stopped", "Lcores that forward nothing", stopped as f64)?;
        let version = vec![("version", env!("CARGO_PKG_VERSION").into())];
        writer.family(Gauge, "build_info", "Always 1", [(version, 1.0)])?;
        let waiting = stats.waiting_events.get() as f64;
        writer.one(
            Gauge,
            "events_waiting",
            "Events that a program or webhook has yet to take",
            waiting,
        )?;
        writer.one(
            Counter,
            "packets_limited",
            "Packets that a limit held back, or would have",
            totals.limited as f64,
        )?;
        let verdicts = Verdict::NAMES.into_iter().zip(totals.by_verdict);
        let verdicts = verdicts.map(|(name, count)| (vec![("verdict", name.into())], count as f64));
        writer.family(
            Counter,
            "gate_packets",
            "Packets that gates judged, by verdict",
            verdicts,
        )?;
        writer.one(Counter, "packets", "Packets received", totals.packets as f64)?;
        writer.one(Counter, "packets_counted", "Packets that counted", totals.counted as f64)?;
        writer.one(
            Counter,
            "packets_unmeasured",
            "Packets that the engine had no time for",
            totals.unmeasured as f64,
        )?;
        let skips = Skip::ALL
            .map(|skip| (vec![("reason", skip.name().into())], totals.skipped(skip) as f64));
        writer.family(
            Counter,
            "packets_skipped",
            "Packets that did not count, by reason",
            skips,
        )?;
        let mut of_ports = |name, help, value: fn(&PortTotals) -> u64| {
            let series = totals
                .ports
                .iter()
                .map(|port| (vec![("port", port.name.clone())], value(port) as f64));
            writer.family(Counter, name, help, series)
        };
        of_ports("port_received", "Frames that arrived at the port", |port| port.received)?;
        of_ports("port_forwarded", "Of those, frames sent on", |port| port.forwarded)?;
        of_ports(
            "port_dropped",
            "Of those, frames that were held back, or that its partner had no room for",
            |port| port.dropped,
        )?;
        of_ports("port_missed", "Frames that the NIC lost", |port| port.missed)?;
        of_ports("port_refused", "Frames that were damaged or too long", |port| port.refused)?;
        of_ports("port_mbufs_lacking", "Mbufs that the driver did not get", |port| {
            port.mbufs_lacking
        })?;
        of_ports("port_send_errors", "Frames that the NIC failed to send", |port| {
            port.send_errors
        })?;
        Occurrence::ALL.into_iter().try_for_each(|(occurrence, name, help)| {
            writer.one(Counter, name, help, stats.occurrences(occurrence) as f64)
        })
    }

    fn links(&self, writer: &mut Writer) -> fmt::Result {
        const BYTES_IN_A_MEGABIT: f64 = 125_000.0;
        let links = self.0.stats.links();
        let label = |name: &String| vec![("port", name.clone())];
        let up = links.iter().map(|(name, link)| (label(name), link.is_up().into()));
        writer.family(Gauge, "port_up", "1 if the port's link is up", up)?;
        let speeds = links.iter().map(|(name, link)| {
            (label(name), f64::from(link.megabits().unwrap_or(0)) * BYTES_IN_A_MEGABIT)
        });
        let help = "Bytes that the link carries in a second; 0 if it is down, or does not tell";
        writer.family(Gauge, "port_speed_bytes", help, speeds)
    }

    /// Writes the metrics of each edge. Only a collector has any.
    fn edges(&self, writer: &mut Writer) -> fmt::Result {
        let edges = self.0.stats.edges();
        if edges.is_empty() {
            return Ok(());
        }
        let mut of_edges = |kind, name, help, value: fn(&EdgeCounters) -> f64| {
            let series = edges
                .iter()
                .map(|(edge, counters)| (vec![("edge", edge.clone())], value(counters)));
            writer.family(kind, name, help, series)
        };
        of_edges(Counter, "edge_messages", "Messages read of the edge", |edge| {
            edge.messages.load(Relaxed) as f64
        })?;
        of_edges(Counter, "edge_items", "Items in those", |edge| edge.items.load(Relaxed) as f64)?;
        let help = "When the server took the edge's latest message; 0 before the first";
        of_edges(Gauge, "edge_last_message_timestamp_seconds", help, |edge| {
            edge.last_stored.get() as f64 / 1e3
        })
    }

    /// Writes the metrics of flow export, if that is read.
    fn exporters(&self, writer: &mut Writer) -> fmt::Result {
        let Some(flows) = self.0.stats.flows() else { return Ok(()) };
        let label = |exporter: &ExporterTotals| vec![("exporter", exporter.address.to_string())];
        let mut of_each = |kind, name, help, value: fn(&ExporterTotals) -> Option<u64>| {
            let series =
                flows.exporters.iter().filter_map(|own| Some((label(own), value(own)? as f64)));
            writer.family(kind, name, help, series)
        };
        of_each(Counter, "exporter_datagrams", "Datagrams of the exporter", |own| {
            Some(own.datagrams)
        })?;
        of_each(Counter, "exporter_records", "Flow records and samples in those", |own| {
            Some(own.records)
        })?;
        of_each(
            Counter,
            "exporter_sequence_gaps",
            "Times that its sequence numbers jumped",
            |own| Some(own.sequence_gaps),
        )?;
        of_each(Gauge, "exporter_templates", "Its templates", |own| Some(own.templates as u64))?;
        of_each(Gauge, "exporter_held_bytes", "Its data that waits for a template", |own| {
            Some(own.held_bytes as u64)
        })?;
        of_each(
            Gauge,
            "exporter_sampling_interval",
            "It looks at one packet in so many, at its sparsest; absent if unknown",
            |own| own.sampling.last().map(|&rate| rate.into()),
        )?;
        of_each(
            Gauge,
            "exporter_last_seen_timestamp_seconds",
            "When it last sent anything",
            |own| Some(own.last_seen?.unix_millis / 1000),
        )?;

        let by_reason = |labels: Labels, (reason, count): (&String, &u64)| {
            ([labels, vec![("reason", reason.clone())]].concat(), *count as f64)
        };
        let skipped = flows
            .exporters
            .iter()
            .flat_map(|own| own.skipped.iter().map(|skip| by_reason(label(own), skip)));
        writer.family(
            Counter,
            "exporter_skipped",
            "Its datagrams, sets and records that did not count, by reason",
            skipped,
        )?;
        let refused = flows.refused.iter().map(|refusal| by_reason(Vec::new(), refusal));
        writer.family(
            Counter,
            "flow_datagrams_refused",
            "Datagrams that belong to no exporter, by reason",
            refused,
        )?;
        let totals = self.0.stats.totals();
        let of_ports: u64 = totals.ports.iter().map(|port| port.missed).sum();
        writer.one(
            Counter,
            "flow_datagrams_missed",
            "Datagrams that the kernel dropped",
            (totals.missed - of_ports) as f64,
        )
    }

    fn report(&self, writer: &mut Writer) -> fmt::Result {
        let Some(report) = self.0.latest() else { return Ok(()) };
        for (name, help, value) in [
            (
                "report_timestamp_seconds",
                "End of the latest slice",
                report.time.unix_millis as f64 / 1e3,
            ),
            ("report_partial", "1 if the longest window lacks packets", report.partial.into()),
            ("report_cut_hosts", "Candidates that report.max_hosts left out", report.cut as f64),
            (
                "pool_load_ratio",
                "Share of the pool that the longest window takes up",
                report.pool_load,
            ),
            ("pool_overfull", "1 if small counts are only lower bounds", report.overfull.into()),
            (
                "candidates_crowded",
                "1 if hosts may be missing for want of room",
                report.crowded.into(),
            ),
            ("alerts_open", "Alerts that have started and not ended", report.open.len() as f64),
            ("orders_standing", "Limits and releases by hand", report.orders.len() as f64),
        ] {
            writer.one(Gauge, name, help, value)?;
        }
        if !self.0.has_host_metrics {
            return Ok(());
        }
        for (unit, name, help) in [
            (Unit::Distinct, "host_distinct", "The counts of the top hosts"),
            (
                Unit::PacketsPerSecond,
                "host_packets_per_second",
                "The packet rates of the top hosts",
            ),
            (Unit::BitsPerSecond, "host_bits_per_second", "The bit rates of the top hosts"),
        ] {
            let has_unit = |row: &&Row| report.parameters.unit_of(&row.measure) == unit;
            let hosts = largest(&report.rows, SHOWN).filter(has_unit).map(|row| {
                let labels = vec![
                    ("measure", row.measure.to_string()),
                    ("window", row.window.to_string()),
                    ("host", row.host.to_string()),
                ];
                (labels, row.count as f64)
            });
            writer.family(Gauge, name, help, hosts)?;
        }
        Ok(())
    }

    fn latencies(&self, writer: &mut Writer) -> fmt::Result {
        let mut family = writer.0.encode_descriptor(
            "latency_seconds",
            "Time of each stage",
            None,
            MetricType::Histogram,
        )?;
        for stage in Stage::ALL {
            let histogram = self.0.latency(stage, Period::SinceStart);
            // The buckets' bounds run from 100 ns to 50 s, in steps of 1, 2 and 5.
            let bounds = (2..11).flat_map(|power| [1, 2, 5].map(|step| step * 10u64.pow(power)));
            let mut buckets: Vec<(f64, u64)> = bounds
                .map(|nanos| nanos as f64 / 1e9)
                .chain([f64::INFINITY])
                .map(|bound| (bound, 0))
                .collect();
            for step in histogram.iter_recorded() {
                let bucket = buckets
                    .partition_point(|(bound, _)| *bound < step.value_iterated_to() as f64 / 1e9);
                buckets[bucket].1 += step.count_at_value();
            }
            let labels = [("stage", stage.name())];
            let sum = histogram.mean() * histogram.len() as f64 / 1e9;
            family.encode_family(&labels)?.encode_histogram::<NoLabelSet>(
                sum,
                histogram.len(),
                &buckets,
                None,
            )?;
        }
        Ok(())
    }
}
