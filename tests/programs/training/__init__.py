"""Programs that build a trainer. Only a test that is marked `trains` may start one."""
