import js from "@eslint/js";

// The type checker knows each environment's globals, and reports those that are undefined.
export default [js.configs.recommended, { rules: { "no-undef": "off" } }];
