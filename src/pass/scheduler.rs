//! Lets models share scans. Each model runs on its own thread and simply asks for passes; when every unfinished
//! model is waiting, the last to ask serves them all.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use indexmap::IndexMap;

use super::edges::EdgeList;
use super::erased::{AnyPass, AnySum, typed};
use super::runner::{Reach, Request, Runner, Sums};
use super::{Layout, Pass};
use crate::error::{Error, Result, contain, internal};
use crate::memory::Budget;
use crate::ordered::lock;
use crate::spec::expr::Expr;

/// Partial sums that exist at once with a single worker: the total, one in hand and one waiting.
const COPIES: usize = 3;

pub struct Scheduler<'a> {
    runner: &'a dyn Runner,
    layout: &'a Layout,
    budget: Budget,
    threads: Option<&'a rayon::ThreadPool>,
    scans: AtomicUsize,
    state: Mutex<State>,
    served: Condvar,
}

#[derive(Default)]
struct State {
    seats: usize,
    active: usize,
    waiting: BTreeMap<usize, Vec<Request>>,
    answers: BTreeMap<usize, Result<Sums>>,
    /// A fault of the data or the machine, which every later pass meets too.
    failure: Option<Error>,
}

/// A model's access to the panel. Scans wait for it until it is dropped, so move it to the thread that uses it.
pub struct Data<'a> {
    pub layout: &'a Layout,
    /// The edge list that the model asked for.
    pub edges: Option<Arc<EdgeList>>,
    scheduler: &'a Scheduler<'a>,
    seat: usize,
    slots: Vec<usize>,
    claimed: Cell<usize>,
}

impl<'a> Scheduler<'a> {
    pub fn new(runner: &'a dyn Runner, layout: &'a Layout, budget: Budget) -> Self {
        Self {
            runner,
            layout,
            budget,
            threads: None,
            scans: AtomicUsize::new(0),
            state: Mutex::default(),
            served: Condvar::new(),
        }
    }

    /// The pool for [`Data::on_threads`].
    pub fn with_threads(self, threads: &'a rayon::ThreadPool) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Admit all models before any of them starts, so that their first passes share a scan.
    pub fn admit(&'a self, variables: &[Expr]) -> Result<Data<'a>> {
        let slots = variables.iter().map(|expr| self.layout.slot(expr)).collect::<Result<_>>()?;
        let mut state = lock(&self.state);
        (state.seats, state.active) = (state.seats + 1, state.active + 1);
        Ok(Data { layout: self.layout, edges: None, scheduler: self, seat: state.seats, slots, claimed: Cell::new(0) })
    }

    /// Scans of the whole panel; those of a subsample do not count.
    pub fn scans(&self) -> usize {
        self.scans.load(Ordering::Relaxed)
    }

    /// The fault of the data or the machine that stopped the scans, if one did.
    pub fn failure(&self) -> Option<Error> {
        lock(&self.state).failure.clone()
    }

    fn serve(&self, seat: usize, requests: Vec<Request>) -> Result<Sums> {
        let mut state = lock(&self.state);
        state.waiting.insert(seat, requests);
        loop {
            if let Some(answer) = state.answers.remove(&seat) {
                return answer;
            } else if state.waiting.len() == state.active {
                self.scan(&mut state);
            } else {
                state = self.served.wait(state).unwrap_or_else(PoisonError::into_inner);
            }
        }
    }

    /// Serves as many of the waiting models as fit in memory together; the rest wait for the next scan.
    fn scan(&self, state: &mut MutexGuard<State>) {
        let (mut seats, mut requests) = (Vec::new(), Vec::<Request>::new());
        while let Some(next) = state.waiting.first_entry() {
            let bytes: usize = requests.iter().chain(next.get()).map(|request| request.bytes).sum();
            if !seats.is_empty() && bytes > self.budget.state() {
                break;
            }
            seats.push((*next.key(), next.get().len()));
            requests.extend(next.remove());
        }
        let is_whole = usize::from(requests.iter().any(|request| request.reach == Reach::ALL));
        let scan = self.scans.fetch_add(is_whole, Ordering::Relaxed) + is_whole;
        let started = std::time::Instant::now();
        let run = || contain(|| run_distinct(self.runner, &requests), internal);
        let mut sums = state.failure.clone().map_or_else(run, Err).map(Vec::into_iter);
        let passes: Vec<&str> = requests.iter().filter_map(|request| request.pass.name().rsplit("::").next()).collect();
        tracing::debug!(scan, ?passes, seconds = started.elapsed().as_secs_f64(), "scanned");
        state.failure = sums.as_ref().err().cloned();
        for (seat, count) in seats {
            let answer = sums.as_mut().map(|sums| sums.take(count).collect()).map_err(|error| error.clone());
            state.answers.insert(seat, answer);
        }
        self.served.notify_all();
    }
}

/// Models with the same terms ask for the same passes, which are then summed once.
fn run_distinct(runner: &dyn Runner, requests: &[Request]) -> Result<Sums> {
    let is_rivalled = |own: &Request| requests.iter().filter(|other| other.pass.name() == own.pass.name()).count() > 1;
    let (mut distinct, mut places) = (IndexMap::new(), Vec::new());
    for request in requests {
        let covered = request.pass.encode_covered()?;
        let covers_another = covered.is_some();
        let own = || if is_rivalled(request) { request.pass.encode() } else { Ok(Vec::new()) };
        let content = covered.map_or_else(own, Ok)?;
        let entry = distinct.entry((request.pass.name(), request.reach, content));
        places.push(entry.index());
        let serving = entry.or_insert_with(|| request.clone());
        if covers_another {
            *serving = request.clone();
        }
    }
    let mut sums: Vec<_> = runner.run(&distinct.into_values().collect::<Vec<_>>())?.into_iter().map(Some).collect();
    let answer = |(index, request): (usize, &Request)| {
        let sum = &mut sums[places[index]];
        match sum {
            Some(Ok(sum)) if places[index + 1..].contains(&places[index]) => request.pass.copy_sum(sum),
            Some(Err(error)) => Err(error.clone()),
            _ => sum.take().unwrap_or_else(|| Err(internal("a scan lost a pass"))),
        }
    };
    Ok(requests.iter().enumerate().map(answer).collect())
}

impl Data<'_> {
    pub fn run<P: Pass>(&self, pass: P) -> Result<P::Sum> {
        self.run_on(Reach::ALL, pass)
    }

    pub fn run_on<P: Pass>(&self, reach: Reach, pass: P) -> Result<P::Sum> {
        let [sum] = self.submit(reach, [Arc::new(pass)])?;
        typed::<P>(sum)
    }

    /// Two passes in one scan.
    pub fn run_both<P: Pass, Q: Pass>(&self, first: P, second: Q) -> Result<(P::Sum, Q::Sum)> {
        let [first, second] = self.submit(Reach::ALL, [Arc::new(first), Arc::new(second)])?;
        Ok((typed::<P>(first)?, typed::<Q>(second)?))
    }

    fn submit<const N: usize>(&self, reach: Reach, passes: [Arc<dyn AnyPass>; N]) -> Result<[AnySum; N]> {
        let bytes = self.claimed.get() / N;
        let requests = passes.map(|pass| Request { pass, slots: self.slots.clone(), reach, bytes });
        let sums: Vec<AnySum> = self.scheduler.serve(self.seat, requests.into())?.into_iter().collect::<Result<_>>()?;
        sums.try_into().map_err(|_| internal("a scan lost a pass"))
    }

    /// Does a parallel solve on the run's own threads, so that it keeps to `--threads`.
    pub fn on_threads<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match self.scheduler.threads {
            Some(threads) => threads.install(work),
            None => work(),
        }
    }

    pub fn budget(&self) -> Budget {
        self.scheduler.budget
    }

    /// The bytes a model's state may take.
    pub fn state_budget(&self) -> usize {
        self.scheduler.budget.state()
    }

    /// Declares the most memory that `what` takes at once, or refuses the model with the size and `mend`.
    pub fn claim(&self, bytes: usize, what: &str, mend: &str) -> Result<()> {
        self.budget().admit(bytes, what, mend)?;
        self.claimed.set(self.claimed.get().max(bytes));
        Ok(())
    }

    /// [`Data::claim`] for a pass whose partial sum holds so many numbers.
    pub fn claim_sum(&self, numbers: usize, what: &str, mend: &str) -> Result<()> {
        self.claim(numbers.saturating_mul(COPIES * size_of::<f64>()), what, mend)
    }
}

impl Drop for Data<'_> {
    fn drop(&mut self) {
        lock(&self.scheduler.state).active -= 1;
        self.scheduler.served.notify_all();
    }
}
