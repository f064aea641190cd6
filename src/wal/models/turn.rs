//! The writer's turn.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use loom::cell::UnsafeCell;

use super::harness::{PAGE, beside, blind, explore, get, open, options, spawn};
use crate::sync::{block_on, clock};
use crate::wal::write::{Order, Turns};

const LONG: Duration = Duration::from_secs(10);

/// Loom fails the model if two threads are in it at once.
struct Exclusive(UnsafeCell<()>);

#[allow(unsafe_code)]
// SAFETY: the cell holds nothing, and loom only records who touches it.
unsafe impl Sync for Exclusive {}

#[test]
fn three_threads_each_get_the_turn_and_never_two_at_once() {
    explore(|| {
        let (turns, inside) = (Turns::new(), Arc::new(Exclusive(UnsafeCell::new(()))));
        let visit = move || {
            let _turn = turns.take(Order::Strict, LONG).unwrap();
            inside.0.with_mut(|_| ());
        };
        let others = [spawn(visit.clone()), spawn(visit.clone())];
        visit();
        others.into_iter().for_each(|other| other.join());
    });
}

#[test]
fn claims_that_overtake_each_other_strand_nobody() {
    for last in [Order::Loose, Order::Strict, Order::Passing] {
        explore(move || {
            let (turns, inside) = (Turns::new(), Arc::new(Exclusive(UnsafeCell::new(()))));
            let visit = move |order| {
                let _turn = block_on(turns.take_in(order), None);
                inside.0.with_mut(|_| ());
            };
            let others = [Order::Loose, last].map(|order| {
                let visit = visit.clone();
                spawn(move || visit(order))
            });
            visit(Order::Loose);
            visit(Order::Loose);
            others.into_iter().for_each(|other| other.join());
        });
    }
}

#[test]
fn a_loose_claim_that_leaves_a_free_turn_passes_it_on() {
    explore(|| {
        let turns = Turns::new();
        let (holder, mut first) =
            (turns.take(Order::Strict, LONG).unwrap(), Box::pin(turns.take_in(Order::Loose)));
        assert!(first.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        let theirs = Arc::clone(&turns);
        let second = spawn(move || drop(block_on(theirs.take_in(Order::Strict), None)));
        let leaving = spawn(move || drop(holder));
        drop(first);
        leaving.join();
        second.join();
    });
}

#[test]
fn a_waiter_that_gives_up_as_the_turn_reaches_it_passes_it_on() {
    let seen = explore(|| {
        let turns = Turns::new();
        let (holder, theirs) = (turns.take(Order::Strict, LONG).unwrap(), Arc::clone(&turns));
        let impatient = spawn(move || theirs.take(Order::Strict, LONG).is_ok());
        let leaving = spawn(move || drop(holder));
        clock::fire_timers();
        drop(block_on(turns.take_in(Order::Strict), None));
        leaving.join();
        let got_it = impatient.join();
        assert!(turns.take(Order::Strict, Duration::ZERO).is_ok() && turns.waiting() == 0);
        got_it
    });
    assert_eq!(seen, [false, true]);
}

#[test]
fn the_turn_goes_in_order_of_arrival_even_to_a_future_that_is_not_being_polled() {
    explore(|| {
        let turns = Turns::new();
        let (holder, mut first) =
            (turns.take(Order::Strict, LONG).unwrap(), pin!(turns.take_in(Order::Strict)));
        assert!(first.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        let leaving = spawn(move || drop(holder));
        assert!(turns.take(Order::Strict, Duration::ZERO).is_err());
        drop(block_on(first, None));
        leaving.join();
    });
}

#[test]
fn closing_lets_every_waiter_through() {
    explore(|| {
        let turns = Turns::new();
        let (_holder, theirs) = (turns.take(Order::Strict, LONG).unwrap(), Arc::clone(&turns));
        let waiter = spawn(move || drop(theirs.take(Order::Strict, LONG).unwrap()));
        turns.close();
        waiter.join();
    });
}

#[test]
fn no_commit_slips_in_under_an_exclusive_transaction() {
    let seen = explore(|| {
        let (_disk, wal) = open(options());
        wal.commit(blind(1, 1)).unwrap();
        let other = beside(&wal, |wal| wal.commit(blind(1, 10)).unwrap());
        let (mut tx, mut image) = (wal.begin_exclusive().unwrap(), [0; PAGE]);
        tx.read_page(1, &mut image).unwrap();
        tx.write_page(1, &[image[0] + 1; PAGE]).unwrap();
        wal.commit(tx.seal().unwrap()).unwrap();
        other.join();
        get(&wal.snapshot()).unwrap()
    });
    assert_eq!(seen, [10, 11]);
}
