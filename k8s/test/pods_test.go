package test

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	core "k8s.io/api/core/v1"
)

const (
	image      = "covey-test"
	adminToken = "a-token-for-this-test"
)

var clusterSecret = rand.Text()

// A kubelet runs pods as containers on a private network. The test's origin
// and etcd listen on the host's side of it.
type kubelet struct {
	*testing.T
	m       manifests
	network string
	gateway netip.Addr
	lastIP  netip.Addr
	// hosts, as name:address, replace the names that Docker would find.
	hosts []string
}

func newKubelet(t *testing.T, m manifests) *kubelet {
	k := &kubelet{T: t, m: m, network: "covey-k8s-" + strings.ToLower(rand.Text()[:6])}
	// A pod's address must be known before it starts, which Docker allows only
	// on a subnet that was asked for. So let it pick a free one first.
	run(t, "docker", "network", "create", "--internal", k.network)
	subnet := run(t, "docker", "network", "inspect", "--format", "{{(index .IPAM.Config 0).Subnet}}", k.network)
	run(t, "docker", "network", "rm", k.network)
	k.gateway = netip.MustParsePrefix(subnet).Addr().Next()
	k.lastIP = k.gateway
	run(t, "docker", "network", "create", "--internal", "--subnet", subnet, "--gateway", k.gateway.String(), k.network)
	t.Cleanup(func() { run(t, "docker", "network", "rm", k.network) })
	return k
}

// start returns the pod's container and address.
func (k *kubelet) start(name string, pod core.PodTemplateSpec) (container, ip string) {
	k.lastIP = k.lastIP.Next()
	c, security := pod.Spec.Containers[0], pod.Spec.SecurityContext
	args := []string{
		"run", "--detach", "--network", k.network, "--ip", k.lastIP.String(), "--hostname", name, "--dns", "127.0.0.1",
		"--network-alias", k.m.coordinators(k.T).Spec.ServiceName,
		"--add-host", "origin.default.svc:" + k.gateway.String(), "--add-host", "etcd:" + k.gateway.String(),
		"--user", fmt.Sprintf("%d:%d", *security.RunAsUser, *security.RunAsGroup),
		"--memory", fmt.Sprint(c.Resources.Limits.Memory().Value()),
		"--stop-timeout", fmt.Sprint(*pod.Spec.TerminationGracePeriodSeconds),
		"--cap-drop", string(c.SecurityContext.Capabilities.Drop[0]),
		fmt.Sprint("--read-only=", *c.SecurityContext.ReadOnlyRootFilesystem),
		"--security-opt", fmt.Sprint("no-new-privileges:", !*c.SecurityContext.AllowPrivilegeEscalation),
	}
	for _, host := range k.hosts {
		args = append(args, "--add-host", host)
	}
	fields := map[string]string{"metadata.name": name, "status.podIP": k.lastIP.String()}
	for _, env := range c.Env {
		if env.ValueFrom != nil {
			env.Value = fields[env.ValueFrom.FieldRef.FieldPath]
		}
		args = append(args, "--env", env.Name+"="+env.Value)
	}
	for _, mount := range c.VolumeMounts {
		args = append(args, "--mount", fmt.Sprintf("type=bind,source=%s,target=%s,readonly=%v", k.volume(pod, mount.Name), mount.MountPath, mount.ReadOnly))
	}
	container = run(k.T, "docker", append(append(args, image), c.Args...)...)
	k.Cleanup(func() {
		if k.Failed() {
			k.Logf("%s:\n%s", name, logs(container))
		}
		run(k.T, "docker", "rm", "--force", container)
	})
	return container, k.lastIP.String()
}

func logs(container string) string {
	out, _ := exec.Command("docker", "logs", container).CombinedOutput()
	return string(out)
}

// volume makes a folder with the files of a config map or secret, or an empty one.
func (k *kubelet) volume(pod core.PodTemplateSpec, name string) string {
	dir := k.TempDir()
	must(k.T, os.Chmod(dir, 0o777))
	configMap, secret := all[*core.ConfigMap](k.T, k.m)[0], all[*core.Secret](k.T, k.m)[0]
	for _, volume := range pod.Spec.Volumes {
		switch {
		case volume.Name != name:
		case volume.ConfigMap != nil && volume.ConfigMap.Name == configMap.Name:
			for file, text := range configMap.Data {
				must(k.T, os.WriteFile(filepath.Join(dir, file), []byte(text), 0o644))
			}
		case volume.Secret != nil && volume.Secret.SecretName == secret.Name:
			for file, data := range secret.Data {
				must(k.T, os.WriteFile(filepath.Join(dir, file), data, 0o644))
			}
		}
	}
	return dir
}

func (k *kubelet) serveOrigin() {
	listener, err := net.Listen("tcp", net.JoinHostPort(k.gateway.String(), "8000"))
	must(k.T, err)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		fmt.Fprint(w, rand.Text())
	})}
	go func() { _ = server.Serve(listener) }()
	k.Cleanup(func() { _ = server.Close() })
}

func (k *kubelet) serveEtcd() {
	clients, peers := fmt.Sprintf("http://%s:2379", k.gateway), fmt.Sprintf("http://%s:2380", k.gateway)
	etcd := exec.Command("etcd", "--data-dir", k.TempDir(), "--listen-client-urls", clients, "--advertise-client-urls", clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers)
	must(k.T, etcd.Start())
	k.Cleanup(func() { _ = etcd.Process.Kill(); _ = etcd.Wait() })
}

// await returns the first body that comes with 200 and is wanted.
func await(t *testing.T, ip string, port core.ContainerPort, path string, wanted func(body []byte) bool) string {
	t.Helper()
	request, err := http.NewRequest(http.MethodGet, fmt.Sprintf("http://%s:%d%s", ip, port.ContainerPort, path), nil)
	must(t, err)
	if port.Name == "admin" {
		request.Header.Set("Authorization", "Bearer "+adminToken)
	} else {
		request.Host = "www.example.test"
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 10 * time.Second}
	var body []byte
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); <-time.After(100 * time.Millisecond) {
		var response *http.Response
		if response, err = client.Do(request); err != nil {
			continue
		}
		body, err = io.ReadAll(response.Body)
		_ = response.Body.Close()
		if err == nil && response.StatusCode == http.StatusOK && (wanted == nil || wanted(body)) {
			return string(body)
		}
	}
	t.Fatalf("%s: %v %s", request.URL, err, body)
	return ""
}

// withSecrets lays the overlay of docs/deployment.md over a variant.
func withSecrets(t *testing.T, variant string) string {
	dir := t.TempDir()
	absolute, err := filepath.Abs(variant)
	must(t, err)
	relative, err := filepath.Rel(dir, absolute)
	must(t, err)
	for file, text := range map[string]string{
		"secret": clusterSecret + "\n", "admin-token": adminToken + "\n",
		"kustomization.yaml": "resources: [" + relative + "]\nsecretGenerator:\n" +
			"  - {name: covey, namespace: covey, behavior: replace, files: [secret, admin-token]}\n",
	} {
		must(t, os.WriteFile(filepath.Join(dir, file), []byte(text), 0o600))
	}
	return dir
}

func TestPodsInDocker(t *testing.T) {
	run(t, "../../packaging/image.sh", image)
	t.Run("without secrets", func(t *testing.T) {
		k := newKubelet(t, build(t, "../base"))
		edge, _ := k.m.pods(t)
		container, _ := k.start("edge", edge)
		if code := run(t, "docker", "wait", container); code == "0" || !strings.Contains(logs(container), "/run/covey/secret") {
			t.Errorf("exit code %s, want a refusal that names the secret's file", code)
		}
	})
	for _, variant := range clusters {
		t.Run(variant, func(t *testing.T) { formCluster(newKubelet(t, build(t, withSecrets(t, "../"+variant)))) })
	}
	t.Run("regions", formRegions)
}

func formCluster(k *kubelet) {
	t := k.T
	k.serveOrigin()
	k.serveEtcd()
	edge, coordinator := k.m.pods(t)
	coordinators := int(*k.m.coordinators(t).Spec.Replicas)
	pods := map[string]core.PodTemplateSpec{}
	// Edges first: Kubernetes promises no order.
	container, first := k.start("covey-edge-a", edge)
	_, second := k.start("covey-edge-b", edge)
	pods[first], pods[second] = edge, edge
	for i := range coordinators {
		_, ip := k.start(fmt.Sprint("covey-coordinator-", i), coordinator)
		pods[ip] = coordinator
	}
	for ip, pod := range pods {
		for _, probe := range []*core.Probe{pod.Spec.Containers[0].LivenessProbe, pod.Spec.Containers[0].ReadinessProbe} {
			await(t, ip, port(t, pod, probe.HTTPGet.Port), probe.HTTPGet.Path, nil)
		}
	}
	await(t, first, port(t, edge, edge.Spec.Containers[0].ReadinessProbe.HTTPGet.Port), "/api/v1/status", func(body []byte) bool {
		var status struct {
			Standbys []string `json:"standby_coordinators"`
			Edges    []struct{ State string }
		}
		return json.Unmarshal(body, &status) == nil && len(status.Standbys) == coordinators-1 &&
			len(status.Edges) == 2 && status.Edges[0].State == "ready" && status.Edges[1].State == "ready"
	})

	// The origin never repeats a body, so equal bodies are one shared copy.
	public := edge.Spec.Containers[0].Ports[0]
	if a, b := await(t, first, public, "/object", nil), await(t, second, public, "/object", nil); a != b {
		t.Errorf("the edges did not share their copy: %q and %q", a, b)
	}
	run(t, "docker", "stop", container)
	if code := run(t, "docker", "wait", container); code != "0" {
		t.Errorf("an edge did not drain within its grace period: exit code %s", code)
	}
}
