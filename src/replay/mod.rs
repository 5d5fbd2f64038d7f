//! Logs of real traffic, run through the limiter on their own clock.

pub mod advice;
pub mod html;
pub mod log;
mod plot;
pub mod simulation;
mod timeline;
