<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="{{ name }}" tests="{{ tests }}" failures="{{ failures }}" errors="{{ errors }}" time="{{ time }}">
{% for suite in suites %}
  <testsuite name="{{ suite.name }}" tests="{{ suite.cases | length }}" failures="{{ suite.failures }}" errors="{{ suite.errors }}" skipped="{{ suite.skipped }}">
  {% for case in suite.cases %}
    <testcase classname="{{ suite.name }}" name="{{ case.name }}">
    {% if case.outcome == "failure" %}
      <failure type="{{ case.kind }}" message="{{ case.message }}">
      {%- for line in case.lines %}{{ line }}
      {% endfor %}</failure>
    {% elif case.outcome == "error" %}
      <error type="{{ case.kind }}" message="{{ case.message }}"/>
    {% elif case.outcome == "skipped" %}
      <skipped message="{{ case.message }}"/>
    {% endif %}
      <system-out>
      {%- for line in case.output %}{{ line }}
      {% endfor %}</system-out>
    </testcase>
  {% endfor %}
  </testsuite>
{% endfor %}
</testsuites>
