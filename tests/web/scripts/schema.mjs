// Prints how the schema in `ours.json` differs from the one in a file.

import { readFileSync } from "node:fs";
import { buildClientSchema, buildSchema, findBreakingChanges, findDangerousChanges } from "graphql";

const ours = buildClientSchema(JSON.parse(readFileSync("ours.json", "utf8")));
const theirs = buildSchema(readFileSync(process.argv[2], "utf8"));
const changes = [...findBreakingChanges(theirs, ours), ...findDangerousChanges(theirs, ours), ...findBreakingChanges(ours, theirs)];
console.log(JSON.stringify(changes.filter(({ type }) => !type.startsWith("DIRECTIVE")).map(({ description }) => description)));
