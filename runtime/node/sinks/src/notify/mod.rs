//! Implements the sinks that notify people and their tools: `webhook`, `alertmanager` and `smtp`.
//!
//! These take only the messages that are addressed to them. Each such message is an *event*, and an event with the field
//! `status` is an alert that begins or ends. The events of a batch that agree in name and status form a *group*, which
//! is one post or one mail.

mod alertmanager;
mod event;
mod group;
mod grouped_transport;
mod smtp;
mod webhook;

pub(crate) use alertmanager::RawAlertmanagerSinkConfig;
pub(crate) use smtp::RawSmtpSinkConfig;
pub(crate) use webhook::RawWebhookSinkConfig;
