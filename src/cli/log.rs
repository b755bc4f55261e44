//! Logs and the progress bar, both on stderr.

use std::fmt;
use std::io::{self, IsTerminal};
use std::sync::{Arc, Mutex};

use indicatif::{ProgressBar, ProgressStyle};
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::ordered::lock;
use crate::resources::Progress;

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogFlags {
    /// Log only warnings and errors, and show no progress
    #[arg(long, short, global = true, conflicts_with = "verbose")]
    quiet: bool,
    /// Also log each scan and each step of an optimiser
    #[arg(long, short, global = true)]
    verbose: bool,
    /// How logs are written to stderr; json is one object a line
    #[arg(long, global = true, value_enum, value_name = "FORMAT", default_value_t = LogFormat::Text)]
    log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl LogFlags {
    pub fn install(&self) {
        let level = match (self.quiet, self.verbose) {
            (true, _) => Level::WARN,
            (_, true) => Level::DEBUG,
            _ => Level::INFO,
        };
        // Other crates' logs stay out: those of an HTTP client could show credentials.
        let ours = tracing_subscriber::registry().with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level));
        let layer = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => ours.with(layer.event_format(Plain { under_bar: self.shows_progress() })).init(),
            LogFormat::Json => ours.with(layer.json().flatten_event(true).with_target(false)).init(),
        }
        // A panic is caught and reported as an error, so its own report would only repeat that.
        if std::env::var_os("RUST_BACKTRACE").is_none() {
            std::panic::set_hook(Box::new(|panic| tracing::debug!("{panic}")));
        }
    }

    pub fn progress(&self) -> Option<Arc<dyn Progress>> {
        self.shows_progress().then(|| Arc::new(Bar::default()) as _)
    }

    fn shows_progress(&self) -> bool {
        let can_redraw = io::stderr().is_terminal() && std::env::var_os("TERM").is_some_and(|kind| kind != "dumb");
        can_redraw && !self.quiet && self.log_format == LogFormat::Text
    }
}

/// The level and the message. Other fields repeat the message for machines, so only debugging shows them.
struct Plain {
    under_bar: bool,
}

impl<S, N> FormatEvent<S, N> for Plain
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, _: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let level = *event.metadata().level();
        let mut parts = Vec::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| match field.name() {
            "message" => parts.push(format!("{value:?}")),
            name if level == Level::DEBUG => parts.push(format!("{name}={value:?}")),
            _ => {}
        });
        // Messages quote the data, which must not be able to steer the terminal.
        let text = parts.join(" ").replace(|c: char| c.is_control() && c != '\n', "\u{FFFD}");
        let prefix = match level {
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            Level::INFO => "",
            _ => "debug: ",
        };
        writeln!(out, "{}{prefix}{text}", if self.under_bar { "\r\x1b[2K" } else { "" })
    }
}

#[derive(Default)]
struct Bar(Mutex<Option<ProgressBar>>);

impl Progress for Bar {
    fn begin(&self, task: &str, steps: usize) {
        let style = ProgressStyle::with_template("{msg} {bar:30} {percent:>3}% {elapsed}");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
        *lock(&self.0) = Some(ProgressBar::new(steps as u64).with_style(style).with_message(task.to_owned()));
    }

    fn step(&self) {
        lock(&self.0).iter().for_each(|bar| bar.inc(1));
    }

    fn end(&self) {
        lock(&self.0).take().iter().for_each(ProgressBar::finish_and_clear);
    }
}
