// What src/html/payload.rs writes. The viewer's types are those of report.json.

export interface Payload {
  groups: Group[];
  viewers: { viewer: Viewer; download: Download | null }[];
}

export interface Group {
  kind: string;
  meaning: string;
  severity: "error" | "warning";
  status: string;
  unwinder: string;
  cause: string;
  findings: Finding[];
}

export interface Finding {
  id: string;
  arch: string;
  file: string;
  family: string;
  function: string;
  offset: number;
  message: string;
  registers: string;
  boundaries: number;
  functions: number;
  replay: string;
  details?: Details;
}

export interface Details {
  path: string[];
  notes: string[];
  download: Download | null;
  viewer: Viewer | null;
  focus: [number, number] | null;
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
  registers: { name: string; expected: string; actual?: string; source?: string }[];
  stack: Slot[];
}

export interface Slot {
  offset: number;
  size: number;
  value?: string;
  holds?: string;
  pointers?: string[];
  read?: string;
  wrong?: boolean;
}
