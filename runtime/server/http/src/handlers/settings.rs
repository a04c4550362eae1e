//! The routes for the site's notice and for a user's own settings.

use ccrt_jobs::Result;
use ccrt_network::Response;

use crate::request::RequestContext;
use crate::responses::text_response;
use crate::state::ServerState;

/// The user name under which the settings of the whole site are kept.
const WHOLE_SITE: &str = "";

/// Sets the notice that the pages show, from the field `new-content`. Only an administrator may.
pub(crate) fn set_notice(state: &ServerState, request: &RequestContext) -> Result<Response> {
    request.principal.require_admin()?;
    state.accounts.set_setting(WHOLE_SITE, "notice", &request.form_field("new-content"))?;
    Ok(text_response("success"))
}

/// Stores one of the caller's settings, from the fields `key` and `value`.
pub(crate) fn set_user_setting(state: &ServerState, request: &RequestContext) -> Result<Response> {
    state.accounts.set_setting(&request.principal.name, &request.form_field("key"), &request.form_field("value"))?;
    Ok(text_response("success"))
}
