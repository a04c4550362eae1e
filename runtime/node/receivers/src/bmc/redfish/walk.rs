//! One poll's way through a service's resources. A resource that fails costs only what lies below it.

use std::collections::HashSet;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::excerpt;
use reqwest::StatusCode;
use serde_json::Value;

use super::readings::Readings;
use super::session::{Fault, ROOT, Session};

/// The bounds on one poll of one host.
const MAX_REQUESTS: usize = 2000;
const MAX_UNANSWERED: usize = 3;

/// The kinds of resource that aren't read.
#[derive(Clone, Copy, Default)]
pub(super) struct Disabled {
    power: bool,
    processors: bool,
    sensors: bool,
    thermal: bool,
}

impl Disabled {
    pub(super) fn overridden_by(self, options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let sensors = options.optional("disable_sensors")?.or(options.optional("disable_sensor_metrics")?);
        Ok(Self {
            power: options.optional("disable_power_metrics")?.unwrap_or(self.power),
            processors: options.optional("disable_processor_metrics")?.unwrap_or(self.processors),
            sensors: sensors.unwrap_or(self.sensors),
            thermal: options.optional("disable_thermal_metrics")?.unwrap_or(self.thermal),
        })
    }
}

pub(super) struct Walk<'a> {
    session: &'a mut Session,
    /// The links that have led to nothing to report.
    barren: &'a mut HashSet<String>,
    visited: HashSet<String>,
    unanswered: usize,
    has_given_up: bool,
    first_failure: Option<String>,
}

impl<'a> Walk<'a> {
    pub(super) fn new(session: &'a mut Session, barren: &'a mut HashSet<String>) -> Self {
        Self { session, barren, visited: HashSet::new(), unanswered: 0, has_given_up: false, first_failure: None }
    }

    /// Adds what can be read to `readings`, and returns the first failure.
    pub(super) async fn run(mut self, disabled: Disabled, readings: &mut Readings<'_>) -> Result<(), String> {
        let root = self.get(Some(ROOT)).await.unwrap_or_default();
        if !root["Chassis"].is_object() && !root["Systems"].is_object() {
            self.fail(ROOT, "the service has neither chassis nor systems");
        }
        if !(disabled.power && disabled.sensors && disabled.thermal) {
            for link in self.members(&root["Chassis"]).await {
                if let Some(chassis) = self.get(Some(&link)).await {
                    self.read_chassis(&chassis, disabled, readings).await;
                }
            }
        }
        if !disabled.processors {
            for link in self.members(&root["Systems"]).await {
                if let Some(system) = self.get(Some(&link)).await {
                    self.read_processors(&system, readings).await;
                }
            }
        }
        self.first_failure.map_or(Ok(()), Err)
    }

    async fn read_chassis(&mut self, chassis: &Value, disabled: Disabled, readings: &mut Readings<'_>) {
        if let Some(thermal) = self.get(link_of(&chassis["Thermal"]).filter(|_| !disabled.thermal)).await {
            readings.add_thermal(chassis, &thermal);
        }
        if let Some(power) = self.get(link_of(&chassis["Power"]).filter(|_| !disabled.power)).await {
            readings.add_power(chassis, &power);
        }
        if disabled.sensors {
            return;
        }
        for link in self.members(&chassis["Sensors"]).await {
            if self.get(Some(&link)).await.is_some_and(|sensor| !readings.add_sensor(chassis, &sensor)) {
                self.barren.insert(link);
            }
        }
    }

    async fn read_processors(&mut self, system: &Value, readings: &mut Readings<'_>) {
        for link in self.members(&system["Processors"]).await {
            let Some(processor) = self.get(Some(&link)).await else { continue };
            // Some services have the resource without a link to it.
            let usual = format!("{}/ProcessorMetrics", link.trim_end_matches('/'));
            let path = link_of(&processor["Metrics"]).unwrap_or(&usual);
            match self.try_get(path).await {
                Some(Ok(metrics)) => readings.add_processor(&processor, &metrics),
                Some(Err(Fault::Status(StatusCode::NOT_FOUND))) => drop(self.barren.insert(link)),
                Some(Err(fault)) => self.fail(path, fault),
                None => {}
            }
        }
    }

    /// The links in all pages of a collection.
    async fn members(&mut self, collection: &Value) -> Vec<String> {
        let mut members = Vec::new();
        let mut next = link_of(collection).map(String::from);
        while let Some(page) = self.get(next.as_deref()).await {
            let links = page["Members"].as_array().into_iter().flatten().filter_map(link_of);
            members.extend(links.map(String::from).take(MAX_REQUESTS - members.len()));
            next = page["Members@odata.nextLink"].as_str().map(String::from);
        }
        members
    }

    /// The resource behind a link, if there is one. A failure is noted.
    async fn get(&mut self, link: Option<&str>) -> Option<Value> {
        let link = link?;
        self.try_get(link).await?.map_err(|fault| self.fail(link, fault)).ok()
    }

    /// None if no request is made.
    async fn try_get(&mut self, link: &str) -> Option<Result<Value, Fault>> {
        if self.has_given_up || self.barren.contains(link) || !self.visited.insert(link.into()) {
            return None;
        }
        let result = if self.visited.len() > MAX_REQUESTS {
            self.has_given_up = true;
            Err(Fault::Unusable(format!("the service has more than {MAX_REQUESTS} resources to read")))
        } else {
            self.session.get(link).await
        };
        self.unanswered += usize::from(matches!(result, Err(Fault::NoAnswer(_))));
        self.has_given_up |= self.unanswered == MAX_UNANSWERED || matches!(result, Err(Fault::LoginRefused(_)));
        Some(result)
    }

    fn fail(&mut self, link: &str, fault: impl std::fmt::Display) {
        self.first_failure.get_or_insert_with(|| format!("{}: {fault}", excerpt(link.as_bytes())));
    }
}

fn link_of(reference: &Value) -> Option<&str> {
    reference["@odata.id"].as_str()
}
