// What src/html/payload.rs writes. The viewer's types are those of report.json.

export interface Payload {
  groups: Group[];
  viewers: { viewer: Viewer; download: Download | null }[];
  meanings: Record<string, string>;
}

export interface Group {
  severity: "error" | "warning";
  status: string;
  unwinder: string;
  heading: string;
  findings: Finding[];
}

export interface Finding {
  id: string;
  kind: string;
  harm: "at a call" | "between calls" | "";
  arch: string;
  file: string;
  family: string;
  function: string;
  offset: number;
  message: string;
  registers: string[];
  features: string[];
  source: string;
  boundaries: number;
  functions: number;
  replay: string;
  details?: Details;
}

export interface Details {
  path: string[];
  notes: string[];
  help: string;
  excerpt: { line: number; text: string }[];
  source_line: number | null;
  culprit: Blame | null;
  download: Download | null;
  viewer: Viewer | null;
  focus: [number, number] | null;
}

export interface Blame {
  remark: string;
  rva: number;
  at: [number, number] | null;
}

export interface Download {
  name: string;
  text: string;
  replay: string;
}

export interface Viewer {
  title: string;
  arch: string;
  unwinder: string;
  listings: Listing[];
}

export interface Listing {
  function: string;
  rva: number;
  facts: string[];
  codes: { place: string; bytes?: string; text: string; group?: string }[];
  lines: Line[];
  cut?: boolean;
}

export type Verdict = "right" | "wrong" | "unsupported" | "elsewhere" | "unchecked";

export interface Line {
  offset: number;
  bytes: string;
  text: string;
  region?: string;
  codes?: number[];
  verdict: Verdict;
  gap?: boolean;
  step?: Step;
}

export interface Step {
  cause?: string;
  wrong_since?: number;
  notes?: string[];
  ran?: number[];
  skipped?: number[];
  blamed?: number[];
  registers: Comparison[];
  stack: Slot[];
}

export interface Comparison {
  name: string;
  expected: string;
  actual?: string;
  source?: string;
  scrambled?: boolean;
}

export interface Slot {
  offset: number;
  size: number;
  value?: string;
  holds?: string;
  spent?: string;
  pointers?: string[];
  read?: string;
  wrong?: boolean;
  also_read?: string;
}
