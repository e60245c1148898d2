//go:build browser

package admin

// OpenDashboard is for the tests that start a cluster, which imports this package.
var OpenDashboard = openDashboard
