//! Virtual time. It moves only when a model, a flush or a yield moves it.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::{Sleeper, Step};

struct Clock {
    now: Instant,
    yield_time: Duration,
    timers_fire: bool,
    sleepers: Vec<Sleeper>,
    step: Rc<Step>,
}

std::thread_local! {
    /// Loom runs all the threads of a model on one real thread, so they share this.
    static CLOCK: RefCell<Option<Clock>> = const { RefCell::new(None) };
}

fn with<T>(use_clock: impl FnOnce(&mut Clock) -> T) -> T {
    CLOCK.with_borrow_mut(|clock| use_clock(clock.as_mut().expect("only models run under walfold_loom")))
}

/// Begins an execution.
pub(crate) fn reset() {
    CLOCK.set(Some(Clock {
        now: Instant::now(),
        yield_time: Duration::ZERO,
        timers_fire: false,
        sleepers: Vec::new(),
        step: Rc::default(),
    }));
}

pub(crate) fn now() -> Instant {
    with(|clock| clock.now)
}

/// Time spent working, which wakes nobody.
pub(crate) fn spend(time: Duration) {
    with(|clock| clock.now += time);
}

/// By default a yield takes no time, so a spin that only its deadline ends fails the model.
pub(crate) fn set_yield_time(time: Duration) {
    with(|clock| clock.yield_time = time);
}

pub(crate) fn yielded() {
    with(|clock| clock.now += clock.yield_time);
}

/// From here on every timed wait, begun or not, runs to its deadline.
pub(crate) fn fire_timers() {
    with(|clock| Rc::clone(&clock.step)).take();
    let sleepers = with(|clock| {
        clock.timers_fire = true;
        std::mem::take(&mut clock.sleepers)
    });
    for sleeper in sleepers {
        sleeper.wake();
    }
}

/// Whether a wait until `deadline` is over at once. If not, [`fire_timers`] will wake `sleeper`, which
/// then looks at the time and waits again.
pub(crate) fn expires(deadline: Instant, sleeper: &Sleeper) -> bool {
    with(|clock| Rc::clone(&clock.step)).take();
    with(|clock| {
        if clock.timers_fire {
            clock.now = clock.now.max(deadline);
        } else {
            clock.sleepers.push(sleeper.clone());
        }
        clock.timers_fire
    })
}
