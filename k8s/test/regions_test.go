package test

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"reflect"
	"testing"

	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/yaml"
)

func TestRegionsKeepTheSettingsOfTheBase(t *testing.T) {
	settingsOf := func(dir string) (settings map[string]json.RawMessage) {
		must(t, yaml.Unmarshal([]byte(all[*core.ConfigMap](t, build(t, dir))[0].Data["covey.yaml"]), &settings))
		return settings
	}
	regions := settingsOf("../regions/eu")
	for key, value := range settingsOf("../base") {
		if key != "public_address" && !reflect.DeepEqual(regions[key], value) {
			t.Errorf("%s is %s in the base, and %s with regions", key, value, regions[key])
		}
	}
}

// formRegions runs a coordinator and an edge of each region. Names that lead to a service lead to its pod.
func formRegions(t *testing.T) {
	k := newKubelet(t, nil)
	k.serveOrigin()
	names, edges := []string{"us", "eu"}, map[string]string{}
	next := k.lastIP
	for _, name := range names {
		next = next.Next().Next()
		edges[name] = next.String()
	}
	var edge, coordinator core.PodTemplateSpec
	for _, name := range names {
		k.m = build(t, withSecrets(t, "../regions/"+name))
		k.hosts = []string{"covey-gossip:" + k.lastIP.Next().String(), "us.cdn.example.com:" + edges["us"], "eu.cdn.example.com:" + edges["eu"]}
		edge, coordinator = k.m.pods(t)
		k.start("covey-coordinator-0", coordinator)
		k.start("covey-edge-a", edge)
	}
	named := func(name string) core.ContainerPort { return port(t, edge, intstr.FromString(name)) }
	for _, ip := range edges {
		await(t, ip, named("admin"), "/api/v1/status", func(body []byte) bool {
			var status struct {
				Regions []struct {
					Differences []string
					Status      struct{ Following []struct{ Error string } }
				}
			}
			linked := json.Unmarshal(body, &status) == nil && len(status.Regions) == 2
			for _, r := range status.Regions {
				linked = linked && len(r.Differences) == 0 && len(r.Status.Following) == 1 && r.Status.Following[0].Error == ""
			}
			return linked
		})
	}

	// The origin never repeats a body. Until an edge has heard how far the purges have come, it asks the origin itself.
	objects := 0
	await(t, edges["us"], named("admin"), "/readyz", func([]byte) bool {
		objects++
		path := fmt.Sprint("/object-", objects)
		return await(t, edges["eu"], named("http"), path, nil) == await(t, edges["us"], named("http"), path, nil)
	})
	resolver := net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, fmt.Sprint(edges["eu"], ":", named("dns-udp").ContainerPort))
	}}
	if got, err := resolver.LookupHost(t.Context(), "www.example.test."); fmt.Sprint(got) != "[198.51.100.10]" {
		t.Errorf("the responder of eu names %v, %v", got, err)
	}
}
