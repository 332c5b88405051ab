//! The manual's two plots, as SVG.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::CoordTranslate;
use plotters::prelude::*;

/// A name and its points.
pub type Series = (&'static str, Vec<(f64, f64)>);

const COLOURS: [RGBColor; 3] = [RGBColor(213, 94, 0), RGBColor(0, 114, 178), RGBColor(0, 158, 115)];
const FONT: (&str, u32) = ("sans-serif", 17);

type Builder<'a, 'b> = ChartBuilder<'a, 'a, SVGBackend<'b>>;

/// Has `chart` draw on a blank page, and writes the page to `path`.
fn draw(path: &Path, chart: impl FnOnce(&mut Builder) -> Result<()>) -> Result<()> {
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (720, 440)).into_drawing_area();
        area.fill(&WHITE)?;
        chart(
            ChartBuilder::on(&area)
                .margin(20)
                .margin_right(40)
                .x_label_area_size(45)
                .y_label_area_size(85),
        )?;
        area.present()?;
    }
    std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
}

fn legend<'a, 'b: 'a>(
    chart: &mut ChartContext<'a, SVGBackend<'b>, impl CoordTranslate>,
) -> Result<()> {
    let mut labels = chart.configure_series_labels();
    Ok(labels
        .position(SeriesLabelPosition::UpperLeft)
        .background_style(WHITE)
        .label_font(FONT)
        .draw()?)
}

/// Plots estimated against true counts. Each point is a host's true count and its estimate.
pub fn estimates(path: &Path, series: &[Series]) -> Result<()> {
    draw(path, |builder| {
        let mut chart =
            builder.build_cartesian_2d((80.0..1e7).log_scale(), (50.0..1e7).log_scale())?;
        let label = |count: &f64| crate::output::table::number(*count as u64);
        (chart.configure_mesh().x_desc("true peers").y_desc("estimated peers").label_style(FONT))
            .light_line_style(TRANSPARENT)
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .draw()?;
        chart.draw_series(LineSeries::new([(80.0, 80.0), (1e7, 1e7)], BLACK.mix(0.4)))?;
        for ((name, points), colour) in series.iter().zip(COLOURS) {
            // Small hosts are so many that one in 16 is enough to show the spread.
            let shown = points
                .iter()
                .enumerate()
                .filter(|(index, (truth, _))| *truth >= 3000.0 || index % 16 == 0);
            let dots = shown.map(|(_, &point)| Circle::new(point, 3, colour.mix(0.6).filled()));
            chart
                .draw_series(dots)?
                .label(*name)
                .legend(move |at| Circle::new(at, 4, colour.filled()));
        }
        legend(&mut chart)
    })
}

/// Plots the time to preserve against the pool's size. Each point is the pool's bits and a time in
/// milliseconds.
pub fn preserve_times(path: &Path, series: &[Series]) -> Result<()> {
    draw(path, |builder| {
        let mut chart = builder.build_cartesian_2d(20.0..32.0, (1e-3..1e5).log_scale())?;
        (chart
            .configure_mesh()
            .x_desc("cells in the pool")
            .y_desc("preserve time for a slice")
            .label_style(FONT))
        .light_line_style(TRANSPARENT)
        .x_label_formatter(&|c| format!("2^{c}"))
        .y_label_formatter(&|millis: &f64| {
            crate::output::table::nanos((millis * 1e6).round() as u64)
        })
        .draw()?;
        for ((name, points), colour) in series.iter().zip(COLOURS) {
            let line = LineSeries::new(points.iter().copied(), colour.filled().stroke_width(2))
                .point_size(4);
            chart
                .draw_series(line)?
                .label(*name)
                .legend(move |at| Circle::new(at, 4, colour.filled()));
        }
        legend(&mut chart)
    })
}
