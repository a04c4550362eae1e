//! The files below `/static`, which are a part of the binary.

const JAVASCRIPT: &str = "text/javascript; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";

/// Returns the content type and the content of `/static/{name}`, or `None` if there is no such file.
pub fn asset(name: &str) -> Option<(&'static str, &'static str)> {
    Some(match name {
        "icon.svg" => ("image/svg+xml", include_str!("../static/icon.svg")),
        "page.js" => (JAVASCRIPT, include_str!("../static/page.js")),
        "plots.js" => (JAVASCRIPT, include_str!("../static/plots.js")),
        "roofline.js" => (JAVASCRIPT, include_str!("../static/roofline.js")),
        "shared.js" => (JAVASCRIPT, include_str!("../static/shared.js")),
        "style.css" => (CSS, include_str!("../static/style.css")),
        "uplot.css" => (CSS, include_str!("../static/uplot/uPlot.min.css")),
        "uplot.js" => (JAVASCRIPT, include_str!("../static/uplot/uPlot.iife.min.js")),
        _ => return None,
    })
}
