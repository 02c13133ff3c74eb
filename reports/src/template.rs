//! The template engine, set up so that users' text can only ever come out as text.

use minijinja::{Environment, UndefinedBehavior, Value, syntax::SyntaxConfig};
use serde::Serialize;
use serde_json::Value as Json;

use crate::words;

macro_rules! templates {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../templates/", $name)))),*]
    };
}

/// Those named `.html` and `.xml` escape what they print.
const TEMPLATES: &[(&str, &str)] = templates![
    "coverage.html",
    "junit.xml",
    "macros.html",
    "page.html",
    "results.html",
    "scoreboard.html",
    "verdict.html"
];

/// Draws a template. The strings of `data` get their hidden characters spelt out.
pub(crate) fn render(name: &str, data: &impl Serialize, verbatim: Value) -> String {
    let data = serde_json::to_value(data).expect("a report's maps have only text for keys");
    let context = minijinja::context! { verbatim, ..convert(data) };
    let drawn = environment().and_then(|engine| engine.get_template(name)?.render(context));
    let drawn = drawn.expect("the templates are built in, and tested");
    // The engine escapes slashes too, which is needless, and hides paths from a search.
    drawn.replace("&#x2f;", "/")
}

fn environment() -> Result<Environment<'static>, minijinja::Error> {
    let mut engine = Environment::new();
    let mut syntax = SyntaxConfig::builder();
    syntax.trim_blocks(true).lstrip_blocks(true);
    engine.set_syntax(syntax.keep_trailing_newline(true).build()?);
    engine.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    engine.add_filter("number", words::number);
    engine.add_filter("counted", words::count);
    for (name, source) in TEMPLATES {
        engine.add_template(name, source)?;
    }
    Ok(engine)
}

fn convert(json: Json) -> Value {
    match json {
        Json::Null => Value::from(()),
        Json::Bool(value) => value.into(),
        Json::Number(number) => match number.as_u64() {
            Some(whole) => whole.into(),
            None => number.as_f64().into(),
        },
        Json::String(text) => words::visible(&text).into(),
        Json::Array(items) => items.into_iter().map(convert).collect(),
        Json::Object(fields) => {
            let fields = fields.into_iter().map(|(key, value)| (key, convert(value)));
            fields.collect::<std::collections::BTreeMap<_, _>>().into()
        }
    }
}
