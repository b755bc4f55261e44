//! The report's charts, as inline SVG that its style sheet colours.

use indexmap::IndexMap;

use super::comparison::Named;
use super::figure;
use super::html::escape;
use crate::results::Coefficient;
use crate::spec::formula::INTERCEPT;

const MOST_PLOTS: usize = 24;
const MOST_INTERVALS: usize = 60;
const MOST_BARS: usize = 200;
/// The style sheet has classes `c0` to `c5`.
const COLOURS: usize = 6;
const LABEL_CHARACTERS: usize = 20;

/// A linear map from values to a stretch of the drawing.
struct Scale {
    values: (f64, f64),
    places: (f64, f64),
}

impl Scale {
    fn place(&self, value: f64) -> f64 {
        let share = (value - self.values.0) / (self.values.1 - self.values.0);
        self.places.0 + share * (self.places.1 - self.places.0)
    }

    /// Two to five round values, with their places.
    fn ticks(&self) -> impl Iterator<Item = (f64, f64)> {
        let (low, high) = self.values;
        let power = 10f64.powf(((high - low) / 4.0).log10().floor());
        let steps = [1.0, 2.0, 5.0].into_iter().map(|multiple| multiple * power);
        let step = steps.into_iter().find(|step| (high - low) / step < 5.0).unwrap_or(10.0 * power);
        let multiples = (low / step).ceil() as i64..=(high / step).floor() as i64;
        multiples.take(6).map(move |multiple| multiple as f64 * step).map(|value| (value, self.place(value)))
    }
}

struct Interval<'a> {
    label: &'a str,
    model: usize,
    row: &'a Coefficient,
}

/// A plot for each term that compares the models, since terms differ in scale. The levels of a category share a
/// scale, so they get one plot for each model, which is also the picture of an event study.
pub fn coefficients(models: &[Named]) -> String {
    let mut plots: IndexMap<String, Vec<Interval>> = IndexMap::new();
    for (index, (name, model)) in models.iter().enumerate() {
        for row in model.coefficients.iter().filter(|row| !row.term.ends_with(INTERCEPT) && row.estimate.is_some()) {
            let (title, label) = match row.term.split_once("::") {
                Some((category, level)) if !level.contains(':') => (format!("{category} in {name}"), level),
                _ => (row.term.clone(), name.as_str()),
            };
            plots.entry(title).or_default().push(Interval { label, model: index, row });
        }
    }
    let drawn = plots.iter().filter(|(_, intervals)| intervals.len() <= MOST_INTERVALS).take(MOST_PLOTS);
    let drawn: Vec<String> = drawn.map(|(title, intervals)| interval_plot(title, intervals)).collect();
    let rest = if drawn.len() < plots.len() { " The other terms are in the tables only." } else { "" };
    match drawn.concat() {
        drawn if drawn.is_empty() => drawn,
        drawn => format!(
            "<div class=\"plots\">\n{drawn}</div>\n<p class=\"note\">Estimates with their confidence intervals.{rest}</p>\n"
        ),
    }
}

fn interval_plot(title: &str, intervals: &[Interval]) -> String {
    const WIDTH: f64 = 420.0;
    const ROW: f64 = 22.0;
    let ends = intervals.iter().flat_map(|Interval { row, .. }| [row.estimate, row.conf_low, row.conf_high]).flatten();
    let (low, high) = ends.fold((0.0f64, 0.0f64), |(low, high), end| (low.min(end), high.max(end)));
    let margin = if high > low { 0.04 * (high - low) } else { 1.0 };
    let longest = intervals.iter().map(|interval| interval.label.chars().count().min(LABEL_CHARACTERS)).max();
    let left = 14.0 + 6.6 * longest.unwrap_or(0) as f64;
    let scale = Scale { values: (low - margin, high + margin), places: (left, WIDTH - 20.0) };
    let bottom = ROW * intervals.len() as f64 + 4.0;

    let mut shapes = String::new();
    for (value, x) in scale.ticks() {
        let (class, label) = (if value == 0.0 { "zero" } else { "grid" }, figure::brief(value, 3).replace('-', "−"));
        shapes += &format!("<path class=\"{class}\" d=\"M{x:.1} 0V{bottom}\"/>");
        shapes += &text((x, bottom + 14.0), "middle", &label);
    }
    for (position, Interval { label, model, row }) in intervals.iter().enumerate() {
        let (y, estimate) = (ROW * position as f64 + 13.0, row.estimate.unwrap_or_default());
        let [x, from, to] = [row.estimate, row.conf_low, row.conf_high].map(|end| scale.place(end.unwrap_or(estimate)));
        shapes += &text((left - 8.0, y + 4.0), "end", &shortened(label));
        shapes += &format!(
            "<g class=\"c{}\"><title>{}: {}</title><path d=\"M{from:.1} {y}H{to:.1}\"/><circle cx=\"{x:.1}\" cy=\"{y}\" r=\"3.5\"/></g>\n",
            model % COLOURS,
            escape(label),
            figure::significant(estimate, 4)
        );
    }
    framed(title, (WIDTH, bottom + 20.0), &shapes)
}

/// A bar for the rows of each period. Where periods are many, a bar is the mean of several.
pub fn coverage(periods: &[(String, u64)]) -> String {
    const SIZE: (f64, f64) = (880.0, 170.0);
    const LEFT: f64 = 76.0;
    let bar = |run: &[(String, u64)]| run.iter().map(|(_, rows)| *rows as f64).sum::<f64>() / run.len() as f64;
    let runs: Vec<_> = periods.chunks(periods.len().div_ceil(MOST_BARS).max(1)).collect();
    let tallest = runs.iter().map(|run| bar(run)).fold(1.0, f64::max);
    let scale = Scale { values: (0.0, 1.05 * tallest), places: (SIZE.1 - 22.0, 6.0) };
    let (pitch, base) = ((SIZE.0 - LEFT - 30.0) / runs.len() as f64, scale.place(0.0));
    let longest = periods.iter().map(|(label, _)| label.chars().count().min(LABEL_CHARACTERS)).max().unwrap_or(0);
    let labelled = ((7.0 * longest as f64 + 16.0) / pitch).ceil().max(1.0) as usize;

    let mut shapes = String::new();
    for (value, y) in scale.ticks().filter(|(value, _)| value.fract() == 0.0) {
        shapes += &format!("<path class=\"grid\" d=\"M{LEFT} {y:.1}H{}\"/>", SIZE.0 - 30.0);
        shapes += &text((LEFT - 8.0, y + 4.0), "end", &figure::count(value as u64));
    }
    for (position, run) in runs.iter().enumerate() {
        let (x, top, label) = (LEFT + pitch * position as f64, scale.place(bar(run)), &run[0].0);
        shapes += &format!(
            "<rect x=\"{:.1}\" y=\"{top:.1}\" width=\"{:.1}\" height=\"{:.1}\"><title>{}: {}</title></rect>\n",
            x + 0.14 * pitch,
            0.72 * pitch,
            base - top,
            escape(label),
            figure::counted(bar(run).round() as u64, "row")
        );
        if position % labelled == 0 {
            shapes += &text((x + 0.5 * pitch, base + 16.0), "middle", &shortened(label));
        }
    }
    framed("Rows in each period that has any", SIZE, &shapes)
}

fn text((x, y): (f64, f64), anchor: &str, content: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{}</text>", escape(content))
}

fn shortened(label: &str) -> String {
    match label.chars().count() > LABEL_CHARACTERS {
        true => label.chars().take(LABEL_CHARACTERS - 1).chain(['…']).collect(),
        false => label.to_owned(),
    }
}

fn framed(title: &str, (width, height): (f64, f64), shapes: &str) -> String {
    let title = escape(title);
    format!(
        "<figure><figcaption>{title}</figcaption>\n<svg viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"{title}\">\n{shapes}</svg></figure>\n"
    )
}
