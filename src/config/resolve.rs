//! Works out each module's parameters from the configuration, once.

use std::sync::Arc;
use std::time::Duration;

use sketch::sieve::sampled_slots;
use sketch::threads::ThreadPlan;

use super::{Alert, Config};
use crate::alert;
use crate::alert::evidence::sighted_for;
use crate::alert::{Recipients, TimesUsual, WebhookFormat};
use crate::channel::BatchSize;
use crate::cluster;
use crate::dataplane;
use crate::dataplane::{Contents, Measure, Sighted};
use crate::engine;
use crate::engine::{CounterKind, Method};
use crate::output::http::Http;
use crate::pipeline::{Plan, Reported, Start};
use crate::rates;
use crate::report;
use crate::report::MeasureName;
use crate::source;
use crate::source::flows::Flows;
use crate::source::ports::Dpdk;
use crate::state;
use crate::state::FormatSettings;
use crate::state::RestoredState;
use crate::support::amount::Unit;
use crate::support::time::SliceLength;

const USUAL_WARM_UP: Duration = Duration::from_secs(3600);
/// The least rates that are reported, unless a measure has a `min`.
const LEAST_PACKETS: u64 = 1000;
const LEAST_BITS: u64 = 10_000_000;

/// The configuration as the modules take it.
#[derive(Clone)]
pub struct Resolved {
    /// The sketch's parameters. Unless `configured_key` is set, their hash key is the fixed
    /// default, which a command may replace.
    pub sketch: sketch::Parameters,
    /// The value of `sketch.seed`, if the configuration sets it.
    pub configured_key: Option<u64>,
    pub dataplane: dataplane::Parameters,
    /// Buffers for each lcore.
    pub buffers: usize,
    pub engine: engine::Parameters,
    pub rates: rates::Parameters,
    pub report: Arc<report::Parameters>,
    pub ports: Dpdk,
    pub flows: Flows,
    pub http: Http,
    pub state: Option<state::Parameters>,
    pub cluster: Option<cluster::Parameters>,
}

impl Resolved {
    /// Puts the exact engine in the sketch's place.
    pub fn count_exactly(&mut self) {
        self.dataplane.contents = Contents::Pairs;
        self.rates.is_exact = true;
        self.engine.method = Method::Exact(self.report.counted_windows.clone());
    }

    /// Returns whether `run` has anything to read: ports, or a socket for flow export.
    pub fn has_input(&self) -> bool {
        !self.ports.ports.is_empty() || !self.flows.listen.is_empty()
    }

    /// Returns the cluster that `run` and `replay` publish to, or `None` if this is not an edge.
    pub fn edge(&self) -> Option<&cluster::Parameters> {
        self.cluster.as_ref().filter(|cluster| cluster.table.edge.is_some())
    }

    /// Returns the setup of a pipeline that reports on every slice, keeps no state and publishes
    /// nothing. A command changes the fields in which it differs.
    pub fn setup(&self, thread_plan: ThreadPlan) -> source::Setup {
        source::Setup {
            plan: Plan {
                sketch: self.sketch,
                rates: self.rates.clone(),
                report: self.report.clone(),
                stats: Arc::default(),
                thread_plan,
                reported: Reported::EverySlice,
                start: Start::MeasuringFirst(RestoredState::default()),
                state: None,
            },
            engine: self.engine.clone(),
            dataplane: self.dataplane.clone(),
            edge: None,
        }
    }
}

impl Config {
    /// Works out every module's parameters. The configuration must have been validated.
    pub fn resolve(&self) -> Resolved {
        let sketch = self.sketch_parameters();
        let report = Arc::new(self.report_parameters());
        let dataplane = dataplane::Parameters {
            network: self.network.clone(),
            measures: self.measures.clone(),
            sampled_slots: sampled_slots(sketch.slots, report.lowest_threshold),
            contents: Contents::Items,
            sighted: self.measures.iter().map(|measure| self.sighted(measure)).collect(),
        };
        let engine = engine::Parameters {
            method: match self.sketch.counter {
                CounterKind::Tagged => Method::Sketch,
                counter => Method::Paper(counter, self.sketch.blocks),
            },
            kind: self.engine.kind,
            device: self.engine.device,
            batch: BatchSize::new(self.engine.batch, dataplane.pairs_at_once(), sketch.tiers),
            threads: self.engine.threads,
            cores: self.engine.cores.clone(),
        };
        let of_items = FormatSettings::of_items(&sketch, &self.measures, report.slice_length);
        let cluster = self.cluster.as_ref().map(|table| cluster::Parameters {
            table: table.clone(),
            settings: of_items.clone().and_stream(table.partitions, dataplane.sampled_slots),
            slice_length: report.slice_length,
            retention: table.retention(self.window.length()),
        });
        Resolved {
            sketch,
            configured_key: self.sketch.seed,
            dataplane,
            buffers: self.engine.buffers,
            engine,
            rates: rates::Parameters {
                units: self.measures.iter().map(|measure| measure.count.unit()).collect(),
                slices: self.window.slices,
                slice_length: report.slice_length,
                is_exact: false,
            },
            report,
            ports: self.dpdk.clone(),
            flows: self.flows.clone(),
            http: self.http.clone(),
            state: self.state_parameters(of_items.and_cells(&sketch, self.sketch.tags)),
            cluster,
        }
    }

    pub(super) fn sketch_parameters(&self) -> sketch::Parameters {
        let slices = self.window.slices;
        sketch::Parameters {
            pool_bits: self.sketch.pool_bits,
            slices,
            slots: self.sketch.slots,
            tiers: self.sketch.tiers,
            tags: if self.sketch.tags { sketch::Parameters::tags_for(slices) } else { 1 },
            candidates: self.sketch.candidates,
            measures: self.measures.len(),
            key: self.sketch.seed.unwrap_or(sketch::Parameters::USUAL.key),
        }
    }

    fn report_parameters(&self) -> report::Parameters {
        let slice_length = SliceLength(self.window.slice.0);
        let rules: Vec<alert::Rule> =
            self.alerts.iter().map(|alert| self.alert_rule(alert)).collect();
        let measures: Vec<MeasureName> = (0..)
            .zip(&self.measures)
            .map(|(number, measure)| self.measure_name(number, measure, &rules))
            .collect();
        let of_sketch = measures.iter().filter(|measure| measure.unit.is_distinct());
        let lowest_threshold =
            of_sketch.map(|own| own.lowest_threshold).min().unwrap_or(self.report.min.0.max(1));
        report::Parameters {
            slice_length,
            slices: self.window.slices,
            measures,
            network: self.network.clone(),
            reported_windows: self.report.windows.clone(),
            counted_windows: self.windows(),
            lowest_threshold,
            top: self.report.top,
            max_hosts: self.report.max_hosts,
            alerts: Arc::new(alert::Parameters {
                rules,
                evidence: self.evidence.clone(),
                gate: self.gate,
                slice_length,
            }),
        }
    }

    fn measure_name(&self, number: u8, measure: &Measure, rules: &[alert::Rule]) -> MeasureName {
        let unit = measure.count.unit();
        let usual_min = match unit {
            Unit::Distinct => self.report.min.0,
            Unit::PacketsPerSecond => LEAST_PACKETS,
            Unit::BitsPerSecond => LEAST_BITS,
        };
        let min = measure.min.map_or(usual_min, u64::from).max(1);
        let own_rules = rules.iter().filter(|rule| rule.measure == number);
        let of_alerts =
            own_rules.filter_map(|rule| Some(rule.least_of_interest(rule.above.lowest()?)));
        MeasureName {
            name: measure.name.as_str().into(),
            host_prefix: measure.host_prefix,
            side: measure.hosts,
            unit,
            min,
            lowest_threshold: of_alerts.fold(min, u64::min),
        }
    }

    /// Returns which of a measure's packets the evidence wants. That follows from the lowest threshold
    /// of its alerts.
    fn sighted(&self, measure: &Measure) -> Sighted {
        let alerts = self.alerts.iter().filter(|alert| alert.measure == measure.name);
        let lowest = alerts.filter_map(|alert| alert.above.lowest()).min();
        let slice_length = SliceLength(self.window.slice.0);
        lowest.map_or(Sighted::Nothing, |own| sighted_for(own, measure.count.unit(), slice_length))
    }

    fn alert_rule(&self, alert: &Alert) -> alert::Rule {
        let number = self.measure_named(&alert.measure).expect("validation has found the measure");
        let measure = &self.measures[usize::from(number)];
        let warm_up = alert.warm_up.map_or(USUAL_WARM_UP, |span| span.0);
        let hold =
            alert.hold.map_or(0, |span| span.0.as_nanos().div_ceil(self.window.slice.0.as_nanos()));
        alert::Rule {
            name: alert.name.as_str().into(),
            measure: number,
            measure_name: alert.measure.as_str().into(),
            host_prefix: measure.host_prefix,
            side: measure.hosts,
            matching: measure.matching.clone(),
            counted: measure.count,
            sighted: self.sighted(measure),
            window: alert.window.unwrap_or(self.window.slices),
            above: alert.above.clone(),
            times_usual: alert.times_usual.map(|times| TimesUsual { times, warm_up }),
            hold: hold as u64,
            limit: alert.limit.map(u64::from),
            announce: alert.announce,
            is_dry_run: alert.dry_run,
            has_updates: alert.updates,
            recipients: Arc::new(Recipients {
                exec: alert.exec.clone(),
                webhook: alert.webhook.clone(),
                webhook_format: alert.webhook_format.unwrap_or(WebhookFormat::Json),
            }),
        }
    }

    /// Returns the state file's parameters, or `None` if `state.file` is unset. `cluster.owns`
    /// joins the settings, since it decides which hosts the state holds.
    fn state_parameters(&self, mut settings: FormatSettings) -> Option<state::Parameters> {
        if let Some(cluster) = &self.cluster
            && let Some(owned) = &cluster.owns
        {
            settings = settings.and_owned(owned, cluster.partitions);
        }
        let file = self.state.file.clone()?;
        Some(state::Parameters { file, every: self.state.every.0, settings })
    }
}
