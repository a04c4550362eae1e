//! Runs a module in one place of a pipeline, and follows the module's deployment from version to version.
//!
//! A *deployment* holds the versions of one WebAssembly module, and an *instance* is one place where that module runs.
//! A *guest* is one version while it runs. A *release* is an uploaded version. A *shadow* is a candidate version that
//! runs on a copy of the traffic, with no effect. *Probation* is the time after an upload in which repeated faults roll
//! it back.

mod aggregator;
mod processor;

use std::sync::Arc;
use std::time::Instant;

use ccrt_capabilities::SharedGuestState;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Message};
use ccrt_sandbox::{GuestKind, GuestSettings, GuestStatistics, Module, WindowSettings};
use ccrt_system::now_in_seconds;

use crate::deployment::{Deployment, UploadRequirement};
use crate::guest::RunningGuest;
use crate::instance_state::InstanceState;
use crate::shadow::{Shadow, ShadowSender};
use crate::version::ModuleVersion;

/// One place in a pipeline where a module runs. `G` is the kind of guest that the place needs.
///
/// The guest in it is replaced when a new version is uploaded. The statistics and the state go on.
pub struct ModuleInstance<G> {
    /// The running guest. `None` means that the module has no code yet, or that its guest couldn't start.
    guest: Option<G>,
    settings: GuestSettings,
    /// The counts of the guests that have run here before the current one.
    earlier_statistics: GuestStatistics,
    /// The link to the module's deployment. `None` means that the guest is built in, and never changes.
    binding: Option<Box<DeploymentBinding>>,
}

/// An instance's link to its module's deployment, with all that the instance needs to follow uploads, feed a shadow and
/// recover from a rollback.
struct DeploymentBinding {
    deployment: Arc<Deployment>,
    /// While the instance holds this, the deployment refuses uploads that couldn't start here.
    requirement: Arc<UploadRequirement>,
    state: InstanceState,
    /// The channel to the thread of this instance's shadow. `None` means that no shadow runs.
    shadow: Option<ShadowSender>,
    /// A copy of the current batch as it came, for the shadow and for a second attempt after a rollback.
    input: Batch,
    /// The last results of a guest that an upload has replaced, which go out before those of its successor.
    flushed: Vec<Message>,
}

impl DeploymentBinding {
    #[inline]
    fn is_behind(&self) -> bool {
        self.state.is_behind(self.deployment.revision())
    }

    /// Starts, keeps or stops the shadow's thread, so that it runs `shadow`.
    fn follow_shadow(&mut self, shadow: Option<Arc<Shadow>>, settings: &GuestSettings) {
        match shadow {
            Some(shadow) if self.shadow.as_ref().is_some_and(|running| running.is_for(&shadow)) => {}
            Some(shadow) => {
                // The old thread is told to end before the new one starts.
                self.shadow = None;
                self.shadow = ShadowSender::start(shadow, settings);
            }
            None => self.shadow = None,
        }
    }
}

impl<G: RunningGuest> ModuleInstance<G> {
    /// Starts a guest that no upload can replace.
    pub fn fixed(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        let guest = G::start(module, settings.clone())?;
        Ok(Self { guest: Some(guest), settings, earlier_statistics: GuestStatistics::default(), binding: None })
    }

    /// Starts the active version of `deployment`, with the guest's saved `state` and an aggregator's `window`.
    ///
    /// During a reload, the instance that this one will replace still works with `state`. So with
    /// `is_reload` the version is only tried, on a copy of the state, and really starts when it is first needed.
    pub fn bound_to(
        deployment: Arc<Deployment>,
        state: SharedGuestState,
        window: Option<WindowSettings>,
        is_reload: bool,
    ) -> Result<Self, ConfigError> {
        let requirement = deployment.add_requirement::<G>(state.clone());
        let mut settings = GuestSettings { window, ..deployment.settings().clone() };
        settings.context.state = Some(state.clone());
        let real_context = settings.context.clone();
        if is_reload {
            settings.context = settings.context.for_trial(Some(&state));
        }
        let binding = DeploymentBinding {
            deployment,
            requirement,
            state: InstanceState::default(),
            shadow: None,
            input: Batch::default(),
            flushed: Vec::new(),
        };
        let mut instance = Self {
            guest: None,
            settings,
            earlier_statistics: GuestStatistics::default(),
            binding: Some(Box::new(binding)),
        };
        let may_roll_back = !is_reload;
        instance.switch_version(may_roll_back)?;

        if is_reload && let Some(binding) = &mut instance.binding {
            instance.guest = None;
            instance.settings.context = real_context;
            binding.state.require_restart();
            binding.shadow = None;
        }
        Ok(instance)
    }

    /// Returns another instance for the same place, whose guest starts when it is first needed. The two share their
    /// saved state, so it doesn't matter which of them gets a series after a restart. `None` means that the guest is
    /// built in.
    pub fn sibling(&self) -> Option<Self> {
        let own = self.binding.as_ref()?;
        let binding = DeploymentBinding {
            deployment: own.deployment.clone(),
            requirement: own.requirement.clone(),
            state: InstanceState::default(),
            shadow: None,
            input: Batch::default(),
            flushed: Vec::new(),
        };
        Some(Self {
            guest: None,
            settings: self.settings.clone(),
            earlier_statistics: GuestStatistics::default(),
            binding: Some(Box::new(binding)),
        })
    }

    /// Returns the module's name, limits and grants.
    pub fn settings(&self) -> &GuestSettings {
        &self.settings
    }

    /// Returns the version number of the upload that runs here, or `None` if no upload does.
    pub fn version(&self) -> Option<u64> {
        Some(self.binding.as_ref()?.state.release()?.version)
    }

    /// Returns why the instance has no guest although it should, or `None` if nothing is wrong.
    pub fn failure(&self) -> Option<&str> {
        self.binding.as_ref()?.state.start_failure()
    }

    /// Returns the counts of all guests that have run here.
    pub fn statistics(&self) -> GuestStatistics {
        let mut statistics = self.current_statistics();
        statistics.add_counts(&self.earlier_statistics);
        statistics
    }

    fn current_statistics(&self) -> GuestStatistics {
        self.guest.as_ref().map(G::statistics).unwrap_or_default()
    }

    /// Adds the counts of a guest that has done this instance's work elsewhere, such as on a worker thread.
    pub fn add_counts(&mut self, statistics: &GuestStatistics) {
        self.earlier_statistics.add_counts(statistics);
    }

    /// Returns the guest, and starts it first if that is due. `None` means that there is none to run.
    pub fn guest(&mut self) -> Option<&mut G> {
        if self.guest.is_none() {
            self.follow_deployment();
        }
        self.guest.as_mut()
    }

    /// Switches to the deployment's active version if that has changed. Call this only between two pieces of work.
    #[inline]
    pub fn follow_deployment(&mut self) {
        let Some(binding) = &self.binding else { return };
        // The clock is read only after a failed start.
        let is_retry_due = binding.state.start_failure().is_some() && binding.state.is_retry_due(Instant::now());
        if binding.is_behind() || is_retry_due {
            self.switch_version_or_retry_later();
        }
    }

    /// Reports the new faults of a release on probation to the deployment. Call this after each piece of work.
    pub fn report_faults(&mut self) {
        let Some(binding) = &mut self.binding else { return };
        let Some(guest) = &self.guest else { return };
        if !binding.state.is_on_probation() {
            return;
        }
        let statistics = guest.statistics();
        let new_faults = binding.state.take_new_faults(statistics.faults + statistics.failed, now_in_seconds());
        if new_faults > 0
            && let Some(release) = binding.state.release()
        {
            binding.deployment.count_faults(release, new_faults);
        }
    }

    #[cold]
    fn switch_version_or_retry_later(&mut self) {
        let Some(binding) = &mut self.binding else { return };
        let has_failed_before = binding.state.clear_start_failure();
        let may_roll_back = true;
        if let Err(error) = self.switch_version(may_roll_back)
            && let Some(binding) = &mut self.binding
        {
            if !has_failed_before {
                tracing::error!("module {}: can't start, and will keep trying: {error}", self.settings.name);
            }
            self.earlier_statistics.faults += 1;
            binding.state.record_start_failure(format!("it can't start: {error}"), Instant::now());
        }
    }

    /// Starts the version that the deployment assigns.
    ///
    /// With `may_roll_back`, an upload that can't start is rolled back, and the version before it is tried.
    #[cold]
    fn switch_version(&mut self, may_roll_back: bool) -> Result<(), ConfigError> {
        let began = Instant::now();
        let Some(binding) = &mut self.binding else { return Ok(()) };
        while binding.is_behind() {
            let assignment = binding.deployment.assignment();
            if G::KIND == GuestKind::Processor {
                binding.follow_shadow(assignment.shadow, &self.settings);
            }
            let release = assignment.version.as_ref().and_then(|version| version.release.clone());
            if !binding.state.adopt(assignment.revision, release, assignment.probation_until) {
                break;
            }

            // The old guest ends first, so that the two never hold memory together.
            if let Some(mut old_guest) = self.guest.take() {
                binding.flushed.extend(old_guest.flush());
                self.earlier_statistics.add_counts(&old_guest.statistics());
            }
            if let Some(ModuleVersion { module, config, release }) = assignment.version {
                match G::start(module, GuestSettings { config, ..self.settings.clone() }) {
                    Ok(guest) => self.guest = Some(guest),
                    Err(error) => match release {
                        Some(release) if may_roll_back => {
                            binding.deployment.reject(&release, format!("it can't start: {error}"));
                        }
                        _ => return Err(error),
                    },
                }
            }
            tracing::debug!("module {}: changed over in {:?}", self.settings.name, began.elapsed());
        }
        Ok(())
    }
}
