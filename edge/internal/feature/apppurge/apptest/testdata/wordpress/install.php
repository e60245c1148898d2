<?php
(new mysqli('localhost', 'wordpress', '', '', 0, '$DIR/db.sock'))->query('CREATE DATABASE wordpress');

define('WP_INSTALLING', true);
$_SERVER['HTTP_HOST'] = '$HOST';
function wp_new_blog_notification() {}
require '/usr/share/wordpress/wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';
wp_install('Blog', 'chief-editor', 'editor@example.com', false, '', 'a long password');
$wp_rewrite->set_permalink_structure('/%postname%/');
delete_option('rewrite_rules');
