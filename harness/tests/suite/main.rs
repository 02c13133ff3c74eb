//! Tests of the harness that need only the build tools. One binary, since each link is slow.
