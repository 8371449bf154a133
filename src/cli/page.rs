//! A report as one HTML page that needs no other file.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use tailwatch_monitor::machine::MonitorView;
use tailwatch_monitor::report::{Report, SegmentLine};

use super::output::{OutputTable, Printable, TableCell};
use super::plot::Chart;

const STYLE: &str = "body{font:14px/1.45 system-ui,sans-serif;color:#17222f;max-width:1100px;margin:32px auto;padding:0 20px}\
h1{font-size:24px;overflow-wrap:anywhere}h2{font-size:16px;margin:28px 0 6px}\
table{border-collapse:collapse;font-variant-numeric:tabular-nums}\
td,th{padding:5px 22px 5px 0;border-bottom:1px solid #dfe4ea;text-align:left}th{color:#586675;font-weight:500}\
.number{text-align:right}.charts{display:flex;flex-wrap:wrap;margin-top:24px}.charts svg{flex:1 1 460px;min-width:0;height:auto}\
.bar{height:8px;margin:2px 0;background:#aab6c4}.bar.risk{background:#2563ab}.bars{width:420px}footer{margin-top:32px;color:#586675}";

fn table(sheet: &OutputTable) -> Markup {
    let class = |column: usize| {
        sheet.rows.iter().any(|row| row.get(column).is_some_and(TableCell::is_number)).then_some("number")
    };
    html! {
        h2 { (sheet.title) }
        table {
            tr { @for (column, header) in sheet.headers.iter().enumerate() { th class=[class(column)] { (header.replace('_', " ")) } } }
            @for row in &sheet.rows {
                tr { @for (column, cell) in row.iter().enumerate() { td class=[class(column)] { (cell.for_people()) } } }
            }
        }
    }
}

fn shares(report: &Report) -> Markup {
    let shares = |line: &SegmentLine| {
        [line.line.exposure / report.portfolio.exposure, line.line.capital / report.portfolio.figures.capital]
    };
    let most = report.segments.iter().flat_map(shares).fold(0.0, f64::max);
    html! {
        h2 { "Share of exposure (grey) and of capital (blue)" }
        table {
            @for line in report.segments.iter().filter(|line| line.line.exposure > 0.0) {
                tr {
                    td { (line.segment) }
                    td.bars {
                        @for (share, class) in shares(line).into_iter().zip(["bar", "bar risk"]) {
                            div class=(class) style={ "width:" (format!("{:.1}%", 100.0 * share.max(0.0) / most)) } {}
                        }
                    }
                    @for share in shares(line) { td.number { (TableCell::Share(share).for_people()) } }
                }
            }
        }
    }
}

pub fn page(title: &str, report: &Report, view: &MonitorView) -> anyhow::Result<String> {
    let figures = &report.portfolio.figures;
    let model = &report.basis.model;
    let curve = view.snapshot.risk.exceedance(200);
    let rarest = 0.01 * (1.0 - model.confidence);
    let tail: Vec<(f64, f64)> = curve
        .into_iter()
        .filter(|(_, chance)| *chance >= rarest)
        .map(|(loss, chance)| (loss, -chance.log10()))
        .collect();
    let upright = |x: f64| vec![(x, 0.0), (x, -rarest.log10())];
    let lorenz = &report.concentration.lorenz;
    let points = [(0.0, 0.0)].into_iter().chain(
        lorenz.iter().zip(1..).map(|(share, i)| (100.0 * f64::from(i) / lorenz.len() as f64, 100.0 * share)),
    );
    let charts = [
        (!tail.is_empty()).then(|| Chart {
            title: "Loss distribution",
            axes: ["Loss within one year", "Return period, in years"],
            powers: true,
            series: vec![
                ("Loss", tail),
                ("VaR", upright(figures.var)),
                ("Expected loss", upright(figures.expected_loss)),
                ("ES", upright(figures.es)),
            ],
        }),
        (!lorenz.is_empty()).then(|| Chart {
            title: "Concentration",
            axes: ["Percent of obligors, the smallest first", "Percent of exposure"],
            powers: false,
            series: vec![
                ("This book", points.collect()),
                ("Equal exposures", vec![(0.0, 0.0), (100.0, 100.0)]),
            ],
        }),
    ];
    let charts: Vec<String> = charts.iter().flatten().map(Chart::svg).collect::<Result<_, _>>()?;
    let sheets: Vec<OutputTable> =
        report.tables().into_iter().filter(|sheet| !sheet.rows.is_empty()).collect();
    let (first, rest) = sheets.split_at(1 + usize::from(!report.basis.flags.is_empty()));
    let markup = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Credit risk: " (title) }
                style { (PreEscaped(STYLE)) }
            }
            body {
                h1 { "Credit risk: " (title) }
                @for sheet in first { (table(sheet)) }
                // The charts hold no text of the user's.
                div.charts { @for chart in &charts { (PreEscaped(chart)) } }
                @if figures.capital > 0.0 { (shares(report)) }
                @for sheet in rest { (table(sheet)) }
                footer { "tailwatch " (env!("CARGO_PKG_VERSION")) ", model " (model.fingerprint) ", " (report.basis.resolution.method) }
            }
        }
    };
    Ok(markup.into_string())
}
