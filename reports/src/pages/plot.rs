//! Line plots as SVG.

use super::markup::{Markup, markup};
use std::fmt;

const LEFT: f64 = 70.0;
const RIGHT: f64 = 530.0;
const TOP: f64 = 48.0;
const BOTTOM: f64 = 340.0;

/// The shapes that tell lines apart where colours do not.
const MARKERS: [&str; 5] = [
    "M-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "M-3.5-3.5h7v7h-7z",
    "M0-5l5 8.5h-10z",
    "M0-5l5 5-5 5-5-5z",
    "M0 5l5-8.5h-10z",
];

/// How many colours `plot.css` has.
const COLOURS: usize = 7;

/// A line plot with a legend. Its SVG follows the reader's light or dark theme.
///
/// ```
/// use crashbed_reports::{Plot, Point};
///
/// let points = [Point::new(1.0, 9e6), Point::new(2.0, 5e6).spread(4e6, 6e6)];
/// let svg = Plot::new("Pairs", "threads", "operations a second").series("msq", points).svg();
/// assert!(svg.starts_with("<svg"));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Plot {
    title: String,
    x_label: String,
    y_label: String,
    log_x: bool,
    log_y: bool,
    series: Vec<(String, Vec<Point>)>,
}

/// One measurement.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Point {
    x: f64,
    y: f64,
    low: f64,
    high: f64,
}

impl Point {
    /// A point with no error bar.
    pub const fn new(x: f64, y: f64) -> Self {
        Self { x, y, low: y, high: y }
    }

    /// The same point with an error bar from `low` to `high`.
    pub const fn spread(self, low: f64, high: f64) -> Self {
        Self { low: low.min(self.y), high: high.max(self.y), ..self }
    }
}

impl Plot {
    /// An empty plot with linear axes, whose y axis starts at zero.
    pub fn new(
        title: impl Into<String>,
        x_label: impl Into<String>,
        y_label: impl Into<String>,
    ) -> Self {
        let (title, x_label, y_label) = (title.into(), x_label.into(), y_label.into());
        Self { title, x_label, y_label, log_x: false, log_y: false, series: Vec::new() }
    }

    /// Adds a line. Points that its axes cannot show, such as zero on a log scale, are left out.
    pub fn series(
        mut self,
        name: impl Into<String>,
        points: impl IntoIterator<Item = Point>,
    ) -> Self {
        let mut points: Vec<_> = points.into_iter().collect();
        points.sort_by(|a, b| a.x.total_cmp(&b.x));
        self.series.push((name.into(), points));
        self
    }

    /// Makes the x axis logarithmic.
    pub fn log_x(self) -> Self {
        Self { log_x: true, ..self }
    }

    /// Makes the y axis logarithmic.
    pub fn log_y(self) -> Self {
        Self { log_y: true, ..self }
    }

    /// The plot as a whole SVG file, which can also stand inside a page.
    pub fn svg(&self) -> String {
        self.markup().into_string()
    }

    pub(super) fn markup(&self) -> Markup {
        let fits = |value: f64, log| (if log { 1e-30 } else { 0.0 }..1e30).contains(&value);
        let is_shown =
            |p: &&Point| fits(p.x, self.log_x) && fits(p.y, self.log_y) && fits(p.high, false);
        let points = || self.series.iter().flat_map(|(_, points)| points).filter(is_shown);
        let x = Axis::new(points().map(|p| p.x), self.log_x, [LEFT + 16.0, RIGHT - 16.0]);
        let floor = (!self.log_y).then_some(0.0);
        let y =
            Axis::new(points().flat_map(|p| [p.y, p.high]).chain(floor), self.log_y, [BOTTOM, TOP]);
        let lines = Markup::each(self.series.iter().enumerate(), |(nth, (name, points))| {
            line(nth, name, &points.iter().filter(is_shown).collect::<Vec<_>>(), &x, &y)
        });
        markup!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" class="plot" viewBox="0 0 740 {0}" width="740" height="{0}" role="img" aria-label="{1}">
<style>
{2}</style>
<rect class="paper" width="740" height="{0}" rx="10"/>
<text x="{3}" y="28" font-size="15" font-weight="600">{1}</text>
{4}{5}</svg>"#,
            396.max(80 + 20 * self.series.len()),
            self.title,
            Markup::trusted(include_str!("plot.css")),
            Pixel(LEFT),
            self.axes(&x, &y),
            lines,
        )
    }

    fn axes(&self, x: &Axis, y: &Axis) -> Markup {
        let mut axes = y.ticks(|at, label| {
            let rule =
                markup!(r#"<path class="rule" d="M{} {}H{}"/>"#, Pixel(LEFT), at, Pixel(RIGHT));
            let place = markup!(r#"x="{}" y="{}" dy="4""#, Pixel(LEFT - 8.0), at);
            markup!("{}<text {} text-anchor=\"end\">{}</text>\n", rule, place, label)
        });
        let centred =
            |place, text| markup!("<text {} text-anchor=\"middle\">{}</text>\n", place, text);
        axes += x.ticks(|at, label| {
            let rule = markup!(r#"<path class="rule" d="M{} {}v5"/>"#, at, Pixel(BOTTOM));
            let place = markup!(r#"x="{}" y="{}""#, at, Pixel(BOTTOM + 20.0));
            markup!("{}<text {} text-anchor=\"middle\">{}</text>\n", rule, place, label)
        });
        let (across, down) = (Pixel((LEFT + RIGHT) / 2.0), Pixel((TOP + BOTTOM) / 2.0));
        axes += centred(markup!(r#"x="{}" y="{}""#, across, Pixel(BOTTOM + 42.0)), &self.x_label);
        axes +=
            centred(markup!(r#"transform="translate(20 {}) rotate(-90)""#, down), &self.y_label);
        axes
    }
}

/// The `nth` line, with its marks and its entry in the legend.
fn line(nth: usize, name: &str, points: &[&Point], x: &Axis, y: &Axis) -> Markup {
    let marker = |x: Pixel, y: Pixel, tip: &str| {
        let place = markup!(r#"transform="translate({} {})""#, x, y);
        let shape = markup!(r#"fill="currentColor" d="{}""#, MARKERS[nth % MARKERS.len()]);
        markup!("<path {} {}><title>{}</title></path>\n\n", place, shape, tip)
    };
    let marks = Markup::each(points, |point| {
        let (at, low, high) = (x.place(point.x), y.place(point.low), y.place(point.high));
        let bar = markup!("M{} {}h3h-6h3V{}h3h-6", at, low, high);
        let bar = markup!("<path stroke=\"currentColor\" d=\"{}\" fill=\"none\"/>\n", bar);
        let tip = format!("{name}: {} at {}", abbreviated(point.y), abbreviated(point.x));
        markup!("{}{}", bar.when(low != high), marker(at, y.place(point.y), &tip))
    });
    let legend = TOP + 4.0 + 20.0 * nth as f64;
    markup!(
        r#"<g class="s{}">
<g fill="none" stroke="currentColor" stroke-width="2"{}>
<polyline points="{}"/><path d="M{} {}h28"/>
</g>
{}{}</g>
<text x="{}" y="{}">{}</text>
"#,
        nth % COLOURS,
        markup!(r#" stroke-dasharray="6 3""#).when(nth >= COLOURS),
        Markup::each(points, |point| markup!("{},{} ", x.place(point.x), y.place(point.y))),
        Pixel(RIGHT + 14.0),
        Pixel(legend),
        marks,
        marker(Pixel(RIGHT + 28.0), Pixel(legend), name),
        Pixel(RIGHT + 50.0),
        Pixel(legend + 4.0),
        name,
    )
}

/// A coordinate, written to a tenth.
#[derive(Clone, Copy, PartialEq)]
struct Pixel(f64);

impl fmt::Display for Pixel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1}", self.0)
    }
}

/// A scale from round number to round number. A log scale counts in powers of ten.
struct Axis {
    log: bool,
    start: f64,
    step: f64,
    steps: u32,
    pixels: [f64; 2],
}

impl Axis {
    fn new(values: impl Iterator<Item = f64>, log: bool, pixels: [f64; 2]) -> Self {
        let values: Vec<_> = values.map(|value| if log { value.log10() } else { value }).collect();
        let low = values.iter().copied().reduce(f64::min).unwrap_or(0.0);
        let high = values.iter().copied().fold(low, f64::max);
        let is_whole = log || values.iter().all(|value| value.fract() == 0.0);
        let rough = ((high - low) / 7.0).max(if is_whole || high == low { 1.0 } else { 1e-30 });
        let unit = 10f64.powf(rough.log10().floor());
        let step = unit * [1.0, 2.0, 5.0].into_iter().find(|n| n * unit >= rough).unwrap_or(10.0);
        let start = (low / step).floor() * step;
        Self { log, start, step, steps: ((high - start) / step).ceil() as u32, pixels }
    }

    fn place(&self, value: f64) -> Pixel {
        let value = if self.log { value.max(f64::MIN_POSITIVE).log10() } else { value };
        let share = match self.steps {
            0 => 0.5,
            steps => ((value - self.start) / self.step / f64::from(steps)).clamp(0.0, 1.0),
        };
        let [from, to] = self.pixels;
        Pixel(((from + share * (to - from)) * 10.0).round() / 10.0)
    }

    /// What `show` makes of each tick's place and label.
    fn ticks(&self, show: fn(Pixel, String) -> Markup) -> Markup {
        Markup::each(0..=self.steps, |nth| {
            let value = self.start + f64::from(nth) * self.step;
            let value = if self.log { 10f64.powf(value) } else { value };
            show(self.place(value), abbreviated(value))
        })
    }
}

/// A number in a few digits, with a metric prefix: `2.5M`, `0.25`, `40µ`.
pub(super) fn abbreviated(value: f64) -> String {
    const PREFIXES: [(f64, &str); 7] =
        [(1e9, "G"), (1e6, "M"), (1e3, "k"), (1.0, ""), (1e-3, "m"), (1e-6, "µ"), (1e-9, "n")];
    let is_fraction = (0.1..1.0).contains(&value);
    let prefix = PREFIXES.into_iter().find(|(unit, _)| !is_fraction && value >= unit * 0.9999);
    let (unit, prefix) = prefix.unwrap_or((1.0, ""));
    format!("{}{prefix}", (value / unit * 100.0).round() / 100.0)
}
