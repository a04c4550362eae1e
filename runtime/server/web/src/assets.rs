//! The files below `/static`, which are a part of the binary.

const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLES: &str = "text/css; charset=utf-8";

/// The content type and the content of a file.
pub fn asset(name: &str) -> Option<(&'static str, &'static str)> {
    Some(match name {
        "icon.svg" => ("image/svg+xml", include_str!("../static/icon.svg")),
        "page.js" => (SCRIPT, include_str!("../static/page.js")),
        "plots.js" => (SCRIPT, include_str!("../static/plots.js")),
        "roofline.js" => (SCRIPT, include_str!("../static/roofline.js")),
        "shared.js" => (SCRIPT, include_str!("../static/shared.js")),
        "style.css" => (STYLES, include_str!("../static/style.css")),
        "uplot.css" => (STYLES, include_str!("../static/uplot/uPlot.min.css")),
        "uplot.js" => (SCRIPT, include_str!("../static/uplot/uPlot.iife.min.js")),
        _ => return None,
    })
}
