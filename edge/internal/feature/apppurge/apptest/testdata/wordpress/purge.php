<?php
// Debian packages no purging plugin. This one sends the two kinds of request that Proxy Cache Purge does.
$covey_purges = [];

function covey_purge_post($id) {
	global $covey_purges;
	$covey_purges['/'] = 'default';
	$covey_purges['/' . get_post($id)->post_name . '/'] = 'default';
}
add_action('save_post', 'covey_purge_post');
add_action('before_delete_post', 'covey_purge_post');
add_action('wp_update_comment_count', 'covey_purge_post');
add_action('update_option_blogname', function () {
	global $covey_purges;
	$covey_purges['/.*'] = 'regex';
});

add_action('shutdown', function () {
	global $covey_purges;
	foreach ($covey_purges as $target => $method) {
		wp_remote_request('http://$EDGE' . $target, ['method' => 'PURGE', 'headers' => ['Host' => '$HOST', 'X-Purge-Method' => $method]]);
	}
});
