//! Random frame plans and, from a plan, its assembly, unwind data and labels.
