//! Follows the links of a Redfish service from its root to the readings, once for each poll.
//!
//! If a resource can't be read, only the resources below it are left out.
//!
//! Redfish is the HTTP API of a BMC (a server's management controller). A walk is one such pass over its resources.

use std::collections::HashSet;
use std::fmt::Display;

use ccrt_network::excerpt;
use reqwest::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::readings::RedfishReadings;
use super::session::{RedfishError, RedfishSession, SERVICE_ROOT};

/// The most resources that one poll of one host reads.
const MAX_RESOURCES: usize = 2000;

/// The number of unanswered requests at which a poll gives up.
const MAX_UNANSWERED_REQUESTS: usize = 3;

/// The options that leave out kinds of Redfish resource, as written in the configuration file. Each may stand in the
/// receiver and in an entry of `client_config`.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawDisabledResourceConfig {
    /// If true, a chassis's Sensors aren't read. The default is false.
    disable_sensors: Option<bool>,
    /// Another name for `disable_sensors`.
    disable_sensor_metrics: Option<bool>,
    /// If true, a chassis's Power isn't read. The default is false.
    disable_power_metrics: Option<bool>,
    /// If true, a processor's ProcessorMetrics aren't read. The default is false.
    disable_processor_metrics: Option<bool>,
    /// If true, a chassis's Thermal isn't read. The default is false.
    disable_thermal_metrics: Option<bool>,
}

/// The kinds of resource that aren't read: the checked form of [`RawDisabledResourceConfig`]. Each field is true if its
/// kind is left out.
#[derive(Clone, Copy, Default)]
pub(super) struct DisabledResources {
    power: bool,
    processors: bool,
    sensors: bool,
    thermal: bool,
}

impl DisabledResources {
    /// Returns these settings with those of `raw_config` on top.
    pub(super) fn overridden_by(self, raw_config: &RawDisabledResourceConfig) -> Self {
        Self {
            power: raw_config.disable_power_metrics.unwrap_or(self.power),
            processors: raw_config.disable_processor_metrics.unwrap_or(self.processors),
            sensors: raw_config.disable_sensors.or(raw_config.disable_sensor_metrics).unwrap_or(self.sensors),
            thermal: raw_config.disable_thermal_metrics.unwrap_or(self.thermal),
        }
    }
}

/// One pass over the resources of one host. It makes the requests, keeps to the limits, and notes the first failure.
pub(super) struct RedfishWalk<'a> {
    session: &'a mut RedfishSession,
    /// The links to resources that have nothing to report. The set outlives the poll.
    skipped_links: &'a mut HashSet<String>,
    /// The links that this poll has followed, so that links in a circle end.
    visited_links: HashSet<String>,
    unanswered_requests: usize,
    /// True once the poll makes no further requests, because of a limit or a refused login.
    has_given_up: bool,
    /// The link and the reason of the first failure. It is `None` while nothing has failed.
    first_failure: Option<String>,
}

impl<'a> RedfishWalk<'a> {
    pub(super) fn new(session: &'a mut RedfishSession, skipped_links: &'a mut HashSet<String>) -> Self {
        Self {
            session,
            skipped_links,
            visited_links: HashSet::new(),
            unanswered_requests: 0,
            has_given_up: false,
            first_failure: None,
        }
    }

    /// Adds everything that can be read to `readings`. The error is the first failure on the way.
    pub(super) async fn run(
        mut self,
        disabled: DisabledResources,
        readings: &mut RedfishReadings<'_>,
    ) -> Result<(), String> {
        let root = self.get(SERVICE_ROOT).await.unwrap_or_default();
        if !root["Chassis"].is_object() && !root["Systems"].is_object() {
            self.record_failure(SERVICE_ROOT, "the service has neither chassis nor systems");
        }

        if !(disabled.power && disabled.sensors && disabled.thermal) {
            for link in self.member_links(&root["Chassis"]).await {
                if let Some(chassis) = self.get(&link).await {
                    self.read_chassis(&chassis, disabled, readings).await;
                }
            }
        }
        if !disabled.processors {
            for link in self.member_links(&root["Systems"]).await {
                if let Some(system) = self.get(&link).await {
                    self.read_processors(&system, readings).await;
                }
            }
        }

        match self.first_failure {
            Some(failure) => Err(failure),
            None => Ok(()),
        }
    }

    /// Reads a chassis's `Thermal`, `Power` and `Sensors`.
    async fn read_chassis(&mut self, chassis: &Value, disabled: DisabledResources, readings: &mut RedfishReadings<'_>) {
        if !disabled.thermal
            && let Some(link) = link_of(&chassis["Thermal"])
            && let Some(thermal) = self.get(link).await
        {
            readings.add_thermal(chassis, &thermal);
        }
        if !disabled.power
            && let Some(link) = link_of(&chassis["Power"])
            && let Some(power) = self.get(link).await
        {
            readings.add_power(chassis, &power);
        }
        if !disabled.sensors {
            for link in self.member_links(&chassis["Sensors"]).await {
                let Some(sensor) = self.get(&link).await else { continue };
                let is_reported = readings.add_sensor(chassis, &sensor);
                if !is_reported {
                    self.skipped_links.insert(link);
                }
            }
        }
    }

    /// Reads the `ProcessorMetrics` of each of a system's processors.
    async fn read_processors(&mut self, system: &Value, readings: &mut RedfishReadings<'_>) {
        for link in self.member_links(&system["Processors"]).await {
            let Some(processor) = self.get(&link).await else { continue };

            // Some services have the resource at its usual place, without a link to it.
            let usual_link = format!("{}/ProcessorMetrics", link.trim_end_matches('/'));
            let metrics_link = link_of(&processor["Metrics"]).unwrap_or(&usual_link);
            match self.try_get(metrics_link).await {
                Ok(Some(metrics)) => readings.add_processor(&processor, &metrics),
                Ok(None) => {}
                Err(RedfishError::Status(StatusCode::NOT_FOUND)) => {
                    self.skipped_links.insert(link);
                }
                Err(error) => self.record_failure(metrics_link, error),
            }
        }
    }

    /// Returns the links to the members in all pages of the collection that `reference` points to.
    async fn member_links(&mut self, reference: &Value) -> Vec<String> {
        let mut links = Vec::new();
        let mut next_page = link_of(reference).map(String::from);
        while let Some(page_link) = next_page {
            let Some(page) = self.get(&page_link).await else { break };
            if let Some(members) = page["Members"].as_array() {
                let remaining = MAX_RESOURCES - links.len();
                links.extend(members.iter().filter_map(link_of).map(String::from).take(remaining));
            }
            next_page = page["Members@odata.nextLink"].as_str().map(String::from);
        }
        links
    }

    /// Returns the resource behind a link. `None` means that no request was made, or that a failure was recorded.
    async fn get(&mut self, link: &str) -> Option<Value> {
        match self.try_get(link).await {
            Ok(resource) => resource,
            Err(error) => {
                self.record_failure(link, error);
                None
            }
        }
    }

    /// Returns the resource behind a link, and leaves a failure to the caller.
    ///
    /// `None` means that no request was made, because the link is skipped or visited, or the poll has given up.
    async fn try_get(&mut self, link: &str) -> Result<Option<Value>, RedfishError> {
        if self.has_given_up || self.skipped_links.contains(link) || self.visited_links.contains(link) {
            return Ok(None);
        }
        self.visited_links.insert(link.into());
        if self.visited_links.len() > MAX_RESOURCES {
            self.has_given_up = true;
            return Err(RedfishError::Unusable(format!("the service has more than {MAX_RESOURCES} resources to read")));
        }

        let result = self.session.get(link).await;
        match result {
            Err(RedfishError::NoAnswer(_)) => {
                self.unanswered_requests += 1;
                self.has_given_up = self.unanswered_requests == MAX_UNANSWERED_REQUESTS;
            }
            Err(RedfishError::LoginRefused(_)) => self.has_given_up = true,
            _ => {}
        }
        result.map(Some)
    }

    /// Keeps a failure as the poll's result, unless there has been an earlier one.
    fn record_failure(&mut self, link: &str, reason: impl Display) {
        if self.first_failure.is_none() {
            self.first_failure = Some(format!("{}: {reason}", excerpt(link.as_bytes())));
        }
    }
}

/// Returns the link in a reference to a resource, which has the form `{"@odata.id": LINK}`.
fn link_of(reference: &Value) -> Option<&str> {
    reference["@odata.id"].as_str()
}
